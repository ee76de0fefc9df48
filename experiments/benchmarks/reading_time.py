"""Time each reader on a generated file, and on one with ten times the entries.

python -m experiments.benchmarks.reading_time
"""

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

import jaxcone as jc
from experiments.benchmarks.measuring import best_time
from jaxcone.io import read, read_points, write_cbf

COLUMNS = 50


def write_files(folder: Path, rows: int) -> dict[str, tuple[Callable[[Path], Any], Path]]:
    """One dense matrix in every format."""
    A = np.random.default_rng(0).normal(size=(rows, COLUMNS))
    entries = [(i + 1, j + 1, value) for j, column in enumerate(A.T.tolist()) for i, value in enumerate(column)]
    mps = ["ROWS", " N cost", *(f" L r{i + 1}" for i in range(rows)), "COLUMNS"]
    texts = {
        "a.mps": [*mps, *(f" x{j} r{i} {value}" for i, j, value in entries), "ENDATA"],
        "a.dat-s": [f"{COLUMNS}\n1\n{-rows}", "1 " * COLUMNS, *(f"{j} 1 {i} {i} {value}" for i, j, value in entries)],
        "a.libsvm": ["1 " + " ".join(f"{j + 1}:{value}" for j, value in enumerate(row)) for row in A.tolist()],
        "a.csv": [",".join(map(str, row)) for row in A.tolist()],
    }
    for name, lines in texts.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    write_cbf(folder / "a.cbf", jc.Program(c=np.ones(COLUMNS), A=A, b=np.ones(rows), cone=jc.Nonnegative()))
    sedumi = {"A": scipy.sparse.csc_array(A), "b": np.ones(rows), "c": np.ones(COLUMNS), "K": {"l": COLUMNS}}
    scipy.io.savemat(folder / "a.mat", sedumi, do_compression=True)
    programs = {"MPS": "a.mps", "SDPA": "a.dat-s", "CBF": "a.cbf", "SeDuMi": "a.mat"}
    files = {kind: (read, folder / name) for kind, name in programs.items()}
    return files | {"LIBSVM": (read_points, folder / "a.libsvm"), "CSV": (read_points, folder / "a.csv")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a tenth of the size")
    rows = 40 if parser.parse_args().quick else 400
    times = []
    for count in (rows, 10 * rows):
        with tempfile.TemporaryDirectory() as folder:
            files = write_files(Path(folder), count)
            times.append({kind: best_time(functools.partial(*file), 3)[0] for kind, file in files.items()})
    print(f"| Format | {rows * COLUMNS:,} entries | {10 * rows * COLUMNS:,} entries | Ratio |\n" + "| --- " * 4 + "|")
    for kind, small in times[0].items():
        print(f"| {kind} | {small * 1e3:.0f} ms | {times[1][kind] * 1e3:.0f} ms | {times[1][kind] / small:.1f} |")


if __name__ == "__main__":
    main()
