"""What holds for every reader: encodings, the size limit, and damaged files."""

import bz2
import gzip
import lzma
import random
import struct
import tracemalloc
import zlib

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxcone.io import read, read_named, read_points
from tests.io.samples import CBF, MPS, POINT_FILES, POINTS, PROGRAMS, assert_same, mat_bytes, sedumi

TEXTS = PROGRAMS | POINT_FILES
VARIANTS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode(), preset=0),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.encode("cp1252"),
    "dos": lambda text: text.encode("cp437") + b"\x1a",
    "mac": lambda text: text.encode("mac-roman"),
    "tabs": lambda text: text.replace("  ", "\t").replace(" ", "\t"),
    "trailing spaces": lambda text: text.replace("\n", " \t \n"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "no last line end": str.rstrip,
    "lower case": str.lower,
    "fortran": lambda text: text.replace("1.0e+3", "1.0D+3"),
}


def arrays(name, path, **options):
    return read_points(path, **options)[:2] if name in POINT_FILES else read(path, **options)


@pytest.mark.parametrize("name", TEXTS)
def test_variants_give_the_clean_answer(save, name):
    clean = arrays(name, save(name, TEXTS[name]))
    if name in POINT_FILES:
        assert clean[0].tolist() == POINTS
    for change in VARIANTS.values():
        for other_name in (name, name.upper() + ".GZ", "unnamed"):
            assert_same(arrays(name, save(other_name, change(TEXTS[name]))), clean)


def test_names_in_a_code_page(save):
    text = MPS.replace(" y ", " ж ")
    assert read_named(save("a.mps", MPS.replace(" y ", " é ").encode("cp1252"))).names[1] == "é"
    assert read_named(save("a.mps", text.encode("cp1251", "replace")), encoding="cp1251").names[1] == "ж"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mps", "", "empty"),
        ("a.mps.gz", gzip.compress(MPS.encode())[:-20], "cut off"),
        ("a.mps", MPS.encode("utf-16")[:-1], "cut off"),
        ("a.mps", bytes(range(256)), "binary"),
        ("a.lp", "Minimize\n x\n", "expected the start of an MPS"),
        ("a.mat", b"MATLAB 7.3 MAT-file", "-v7"),
        ("a.zip", b"PK\x03\x04", "zip archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_unreadable_files(save, name, content, message):
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        read(save(name, content))


def test_paths_that_are_no_files(tmp_path):
    for kind in (ValueError, FileNotFoundError):
        with pytest.raises(kind, match=r"absent\.mps: there is no such file"):
            read(tmp_path / "absent.mps")
    with pytest.raises(ValueError, match=tmp_path.name):
        read(tmp_path)


def compressed_mat(size):
    packed = zlib.compress(struct.pack("<II", 14, size) + bytes(size), 1)
    return mat_bytes({}) + struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("a.dat-s", lambda: "1\n1\n1000000\n1\n"),
        ("a.dat-s", lambda: "99999999999\n"),
        ("a.cbf", lambda: CBF.replace("4 2\nQR 3", "1000000001 2\nF 1000000000")),
        ("a.cbf", lambda: CBF.replace("PSDVAR\n1\n2", "PSDVAR\n1\n200")),
        ("a.mps", lambda: "ROWS\n N c\nCOLUMNS\n" + "".join(f" x{k} c 1\n" for k in range(2000)) + "ENDATA\n"),
        ("a.mps", lambda: gzip.compress(bytes(2**25), 1)),
        ("a.mat", lambda: compressed_mat(2**25)),
        ("a.mat", lambda: mat_bytes(sedumi() | {"A": scipy.sparse.csc_array((2**30, 12))})),
        ("a.mat", lambda: mat_bytes({"A": np.ones((1, 2000)), "b": 1, "c": np.ones(2000), "K": {"l": 2000}})),
        ("a.libsvm", lambda: "1 999999999999:1\n"),
    ],
)
def test_too_large_is_refused_before_the_memory_is_taken(save, name, make):
    path = save(name, make())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="size limit of 16 MiB; raise max_bytes"):
            arrays(name, path, max_bytes=2**24)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**23


def test_the_limit_can_be_raised(save):
    path = save("a.dat-s", "1\n1\n100\n1\n1 1 1 1 1\n")
    with pytest.raises(ValueError, match=r"line 3: .*size limit"):
        read(path, max_bytes=10**5)
    assert read(path, max_bytes=10**6).b["psd_100"].shape == (1, 100, 100)


SPLINTERS = b'0 -1 1e308 -1e999 99999999999999999999 nan . , ; " $ * # : = RHS ENDATA VAR \xff \x00'.split()
MUTATED = {name: text.encode() for name, text in TEXTS.items()} | {
    "a.csv": b'Title\n"a";b;c\n0,5;1;x\n2;3,25;y\n4;5;x\n',
    "a.mat": mat_bytes(sedumi() | {"A": scipy.sparse.csc_array(sedumi()["A"])}),
    "b.mat": mat_bytes(sedumi(), do_compression=True),
    "a.cbf.gz": gzip.compress(CBF.encode(), mtime=0),
}


def mutate(data, rng):
    for _ in range(rng.randint(1, 2)):
        kind, at = rng.randrange(6), rng.randrange(len(data) + 1)
        if kind == 0:
            data = data[:at] + data[at + rng.choice([1, 8, len(data)]) :]
        elif kind <= 2:
            data = data[:at] + bytes([rng.choice([0, 1, 255, rng.randrange(256)])]) + data[at + 1 :]
        else:
            mark = b"\n" if kind == 3 else b" "
            parts = data.split(mark)
            parts[rng.randrange(len(parts))] = rng.choice([*parts, b""] if kind <= 4 else SPLINTERS)
            data = mark.join(parts)
    return data


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", MUTATED)
def test_mutations_end_in_finite_arrays_or_a_located_error(save, name, seed=0, count=300):
    rng, refused = random.Random(seed), 0
    for _ in range(count):
        path = save(name, mutate(MUTATED[name], rng))
        try:
            found = read_points(path, label=-1).X if name == "a.csv" else arrays(name, path, max_bytes=2**24)
        except ValueError as error:
            assert str(error).startswith(str(path)) and "\n" not in str(error)
            refused += 1
        else:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert 0 < refused < count
