"""No row of a table vanishes, and no header becomes a point, without a word."""

import csv
import re
import warnings

import numpy as np
import pytest

from jaxcone.io import read_points

pytestmark = pytest.mark.filterwarnings("error")
TREES = "13,0.9,oak\n20,1.25,elm\n"
CITIES = "name,city,kind,x,y\nann,Oslo,a,1.5,2\nbob,,b,3,4\ncy,Rome,c,5,6.5\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("height,girth,kind\n12.5m,0.8,oak\n" + TREES, {"label": 2}, "line 2: got '12.5m'"),
        ("height,girth,kind\n12.5m,0.8,oak\n" + TREES, {"label": "kind"}, "line 2: got '12.5m'"),
        ("height,girth,kind\n12.5m,80cm,oak\n" + TREES, {"columns": [0]}, "line 2: got '12.5m'"),
        ("height,girth,kind\n12.5m,0.8,oak\n" + TREES, {}, "line 2"),
        ("name,city,x,y\nann,Oslo,,\nbob,Rome,1,2\n", {"columns": [2, 3]}, "line 2: .*missing value"),
        ("0,1,label\n0.5,2.5,a\n1.5,3.5,b\n", {"label": 2}, "line 1: .*header=True"),
        ("0,1,label\n5,2,1\n", {"label": 2}, "line 1: .*header=True"),
        (",0,1\n0,0.5,2\n1,3,4\n", {}, "line 1: .*header=True"),
        ("#f00,1,2\n#0f0,3,4\n", {"label": 0}, "comments=False"),
    ],
)
def test_an_error_names_the_line_or_the_option(save, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_points(save("a.csv", text), **options)


@pytest.mark.parametrize(
    ("text", "options", "points", "names"),
    [
        (CITIES, {"columns": [3, 4]}, [[1.5, 2], [3, 4], [5, 6.5]], ("x", "y")),
        (CITIES, {"columns": ["x", "y"]}, [[1.5, 2], [3, 4], [5, 6.5]], ("x", "y")),
        ("Survey,,,,\n" + CITIES, {"columns": [-1]}, [[2], [4], [6.5]], ("y",)),
        ("0,1,label\n0.5,2.5,a\n", {"label": "label"}, [[0.5, 2.5]], ("0", "1")),
        (",0,1\n0,0.5,2\n1,3,4\n", {"header": True}, [[0.5, 2], [3, 4]], ("0", "1")),
        ("#,x,y\n1,0.5,2\n", {}, [[1, 0.5, 2]], ("#", "x", "y")),
        ("#,x,y\n1,0.5,2\n", {"columns": ["x", "y"]}, [[0.5, 2]], ("x", "y")),
        ("# x y z\n1 0.5 2\n", {"columns": ["x", "z"]}, [[1, 2]], ("x", "z")),
        ("x,y,note\n3,4,\n5,6,odd\n", {"columns": ["x", "y"]}, [[3, 4], [5, 6]], ("x", "y")),
        ("x\ty\tnote\n3\t4\t\n5\t6\todd\n", {"columns": [0, 1]}, [[3, 4], [5, 6]], ("x", "y")),
        ("3,4,\n5,6,odd\n", {"columns": [0, 1]}, [[3, 4], [5, 6]], None),
        ("k,x\n#f00,1\nred,2\n", {"label": 0, "comments": False}, [[1], [2]], ("x",)),
        ("v;x\n1.2;0,5\n", {"columns": ["x"]}, [[0.5]], ("x",)),
    ],
)
def test_the_chosen_columns_decide(save, text, options, points, names):
    found = read_points(save("a.csv", text), **options)
    assert found.X.tolist() == points and found.names == names


@pytest.mark.parametrize(
    ("text", "options", "rows", "message"),
    [
        ("k,x\n#f00,1\nred,2\n", {"label": 0}, 1, "line 2: .*comments=False"),
        ("k,2019,2020\noak,5,3\nelm,8,1\n", {"label": 0}, 3, "line 1: .*header=True"),
        ("k,x\noak,1\nelm,2\nTotal,3\n", {"label": 0}, 3, "line 4: .*a total"),
        ("x,y\nm,m\n1,2\n", {}, 1, "line 1: .*left out"),
        ("x,y\n1,2\n,\n3,4\n", {}, 2, "line 3: .*no values"),
        ("12m,80cm\n13,0.9\n", {}, 1, "line 1: .*header=False"),
    ],
)
def test_a_weaker_doubt_is_a_warning(save, text, options, rows, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read_points(save("a.csv", text), **options).X) == rows


def random_table(rng, path):
    """Write one, and return its points, the options that choose them, and whether a coordinate is missing."""
    pandas = pytest.importorskip("pandas")
    count, width = rng.integers(3, 9), rng.integers(1, 5)
    X = rng.normal(size=(count, width)).round(2) * 10 if rng.random() < 0.7 else rng.integers(-50, 50, (count, width))
    names = [list(range(width)), list(range(2019, 2019 + width)), list("xyzw"[:width])][
        rng.choice(3, p=[0.2, 0.2, 0.6])
    ]
    if width == 1 and names != ["x"]:
        names = [0]  # A lone year above a column of numbers is a number like any other.
    frame = pandas.DataFrame(X.round(1), columns=names)
    if missing := rng.random() < 0.15:
        frame = frame.astype(object)
        frame.iloc[rng.integers(count - 1), rng.integers(width)] = None
    writer, delimiter = rng.choice(["pandas", "numpy", "sheet"]), rng.choice([",", ";", "\t"])
    words = ["oak", "red elm", "", "#7", "a, b", "12b", "NA", "Zürich"]
    for k in range(0 if writer == "numpy" else rng.integers(4)):
        frame.insert(rng.integers(frame.shape[1] + 1), f"note{k}", rng.choice(words, count))
    header, index = rng.random() < 0.75, writer == "pandas" and rng.random() < 0.4
    if writer == "pandas":
        decimal = "," if delimiter == ";" and not missing and (header or frame.shape[1] > 1) else "."
        frame.to_csv(path, sep=delimiter, header=header, index=index, decimal=decimal)
    elif writer == "numpy":
        delimiter = rng.choice([delimiter, " "])
        np.savetxt(path, frame.astype(float), "%g", delimiter, header=delimiter.join(map(str, names)) if header else "")
    else:
        rows = [["Survey"] + [""] * (frame.shape[1] - 1)] * int(header and width > 1) + [list(frame)] * int(header)
        with path.open("w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file, delimiter=delimiter).writerows(
                [*row, "", ""] for row in rows + frame.to_numpy(object).tolist()
            )
    places = [list(frame).index(name) + index for name in names]
    columns = list(map(str, names)) if header and rng.random() < 0.5 else places
    plain = frame.shape[1] == width and (header or not index) and rng.random() < 0.5
    return X.round(1), {} if plain else {"columns": columns}, missing


def test_random_tables_are_read_whole_or_with_a_word(tmp_path):
    rng, path, whole, total = np.random.default_rng(0), tmp_path / "a.csv", 0, 1500
    for _ in range(total):
        X, options, missing = random_table(rng, path)
        with warnings.catch_warnings(record=True) as words:
            warnings.simplefilter("always")
            try:
                found = read_points(path, **options).X
            except ValueError as error:
                assert re.search(r"line \d+|pass \w+=", str(error)), (path.read_text(), options)
                continue
        right = not missing and np.array_equal(found, X)
        assert right or words, (path.read_text(), options, found)
        whole += right
    assert whole > 0.6 * total
