import numpy as np
import pytest

from jaxcone.io import read_points
from tests.io.samples import LIBSVM, POINTS

CSV = "0.5,0,1000\n0,-2.25,0\n7,0.125,3\n"
GERMAN = CSV.replace(",", ";").replace(".", ",")
NAMES = ("a", "b", "c")


def prefixed(text, prefixes):
    return "".join(prefix + line for prefix, line in zip(prefixes, text.splitlines(keepends=True), strict=True))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (CSV, None),
        (CSV.replace(",", ", "), None),
        (CSV.replace("\n", ",,\n,,,,\n"), None),
        (CSV.replace(",", ";"), None),
        (CSV.replace(",", "|"), None),
        (CSV.replace(",", "\t\t"), None),
        (GERMAN, None),
        (GERMAN.replace(";", "\t"), None),
        (GERMAN.replace(";", "  "), None),
        ('"0,5",0,1000\n0,"-2,25",0\n7,"0,125",3\n', None),
        ("3 3\n" + CSV.replace(",", " ") + "// the end\n", None),
        ("Survey 2024\n" + CSV.replace(",", " "), None),
        ("Survey 2024\na b c\n" + CSV.replace(",", " "), NAMES),
        ("a,b,c\n" + CSV, NAMES),
        ("Survey, 2024\n\na,b,c\n" + CSV, NAMES),
        ("sep=;\nSurvey of 2024;;\na;b;c\n" + GERMAN, NAMES),
        ('"a, m","b\nin m",c\n' + CSV, ("a, m", "b in m", "c")),
        (",a,b,c\n" + prefixed(CSV, ["0,", "1,", "2,"]), NAMES),
        ('"a" "b" "c"\n' + prefixed(CSV.replace(",", " "), ['"1" ', '"2" ', '"3" ']), NAMES),
    ],
)
def test_tables(save, text, names):
    points = read_points(save("a.csv", text))
    np.testing.assert_array_equal(points.X, POINTS)
    assert points.labels is None and points.names == names


def test_labels_and_columns(save):
    path = save("a.csv", "kind,id,a,b,c\n" + prefixed(CSV, ["red oak,p1,", "elm,p2,", "elm,p3,"]))
    X, labels, names = read_points(path, label="kind", columns=NAMES)
    assert X.tolist() == POINTS and labels.tolist() == ["red oak", "elm", "elm"] and names == NAMES
    X, labels, _ = read_points(save("b.csv", GERMAN), label=-2)
    assert X.shape == (3, 2) and labels.tolist() == [0, -2.25, 0.125]
    with pytest.raises(ValueError, match="'sort' does not name one column: the header has 'kind'"):
        read_points(path, label="sort")


@pytest.mark.parametrize(
    ("text", "readings"),
    [
        ("1,500;2\n3;4\n", [({"decimal": ","}, [[1.5, 2], [3, 4]])]),
        ("1.500;2\n3;4\n", [({"decimal": "."}, [[1.5, 2], [3, 4]])]),
        ("1 2\n3 4\n", [({"header": True}, [[3, 4]]), ({"header": False}, [[1, 2], [3, 4]])]),
        ("500 2\n3 4\n", [({"header": False}, [[500, 2], [3, 4]])]),
        ("0,1\n0.5,2\n3,4.5\n", [({"header": True}, [[0.5, 2], [3, 4.5]])]),
    ],
)
def test_an_ambiguous_table_names_the_option(save, text, readings):
    path = save("a.csv", text)
    for options, expected in readings:
        with pytest.raises(ValueError, match=f"line 1: .*either.*pass {next(iter(options))}="):
            read_points(path)
        assert read_points(path, **options).X.tolist() == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1\n2.5\n", [[1], [2.5]]),
        ("x\n1\n", [[1]]),
        ("x y\n500 2\n3 4\n", [[500, 2], [3, 4]]),
        ("3 4\n", [[3, 4]]),
        ("2,2\n0,0\n1,1\n", [[2, 2], [0, 0], [1, 1]]),
    ],
)
def test_small_tables(save, text, expected):
    assert read_points(save("a.txt", text)).X.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "1,2\n", "line 4: got 2 values, expected 3"),
        ("1,2\n" + CSV, "line 2: got 3 values, expected 2"),
        (CSV.replace("0.5", "#DIV/0!"), "line 1: .*missing value"),
        (CSV.replace("0.5", ""), "line 1: .*missing value"),
        ("NA,NA,NA\n" + CSV, "line 1: .*missing value"),
        (CSV.replace("0.5", "0.5x"), "line 1: got '0.5x'"),
        (CSV.replace("-2.25", "inf"), "line 2: .*finite"),
        ("a,b,c,d\n" + CSV.replace("\n", ",\n"), "line 2: got '', a missing value"),
        ("1,2,oak\n", "line 1: .*pass label=2"),
        (CSV + '1,2,"3\n', "line 4: .*never closes"),
        (GERMAN.replace("1000", "1.000"), "line 1: .*among decimal commas"),
        ("4 3\n" + CSV.replace(",", " "), "line 4: got 3 rows.*declares 4"),
        ("a,b,c\n", "line 1: .*expected a row of numbers"),
        (LIBSVM + "1 2:1 2:3\n", "line 5: .*repeats"),
        (LIBSVM + "1 2:\n", "line 5: got '', expected a number"),
        (LIBSVM + "1 2\n", "line 5: .*expected index:value"),
        (LIBSVM + "2:1\n", "line 5: some lines have a label"),
    ],
)
def test_faults(save, text, message):
    with pytest.raises(ValueError, match=rf"a\.txt, {message}"):
        read_points(save("a.txt", text))


@pytest.mark.parametrize("zero_based", [False, True])
def test_libsvm_as_scikit_learn_writes_it(tmp_path, zero_based):
    datasets = pytest.importorskip("sklearn.datasets")
    X, labels = np.array([[0, 0, 0], *POINTS]), [1, -1, 2, 1]
    datasets.dump_svmlight_file(X, labels, str(tmp_path / "a"), zero_based=zero_based, query_id=[1, 1, 2, 2])
    points = read_points(tmp_path / "a")
    assert points.X.tolist() == X.tolist() and points.labels.tolist() == labels
