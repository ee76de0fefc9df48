"""The readers on public files, and the script that judges solvers on them."""

import csv
import dataclasses

import jax
import numpy as np
import pytest

import jaxcone as jc
from experiments.benchmarks.public_problems import solve_file
from experiments.benchmarks.verdicts import infeasibility_error, judge, unboundedness_error
from jaxcone.io import read, read_points
from tests.io.samples import clarabel_solve


def index(folder):
    with open(folder / "index.csv", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("folder", "unknowns"), [("netlib", "cols"), ("maros", "cols"), ("sdplib", "m")])
def test_every_file_is_read_within_the_default_limit(data, folder, unknowns):
    for row in index(data / folder).values():
        assert read(data / folder / row["file"]).c.shape == (int(row[unknowns]),)


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("netlib", "blend boeing2 e226 forplan recipe"),
        ("maros", "DPKLO1 HS118 HS21 QFORPLAN QPTEST VALUES"),
        ("sdplib", "truss4 qap5"),
        ("socp", "example1 example3 example4 sambal bss1"),
    ],
)
def test_listed_values(data, folder, names):
    rows = index(data / folder)
    for name in names.split():
        value, _ = clarabel_solve(read(data / folder / rows[name]["file"]))
        assert judge({"status": "SOLVED", "value": value}, rows[name]) == "solved", name


def test_dimacs_files(data):
    for row in index(data / "socp").values():
        if row["format"] == "sedumi":
            assert read(data / "socp" / row["file"], dual=True).c.shape == (int(row["rows"]),)
    assert clarabel_solve(read(data / "socp/nb.mat.gz", dual=True))[0] == pytest.approx(-0.05070309)


def test_point_files(data):
    for name in ("cocircular_points_small_radius_2", "simplex_10", "cube_10"):
        path = data / "miniball" / f"{name}.data"
        np.testing.assert_array_equal(read_points(path).X, np.loadtxt(path, skiprows=1, comments="//"))
    X, labels = pytest.importorskip("sklearn.datasets").load_svmlight_file(str(data / "svm/heart_scale"))
    points = read_points(data / "svm/heart_scale")
    assert np.array_equal(points.X, X.toarray()) and np.array_equal(points.labels, labels)


@pytest.mark.parametrize(("folder", "name"), [("netlib", "galenet"), ("maros", "HS21"), ("sdplib", "infd1")])
def test_jaxcone_passes_the_judge(data, folder, name):
    row = index(data / folder)[name]
    assert judge(solve_file("jaxcone", data / folder / row["file"]), row) == "solved"


@pytest.mark.parametrize(
    ("record", "listed", "verdict"),
    [
        ({"status": "SOLVED", "value": 2.000001}, "2.0000000", "solved"),
        ({"status": "SOLVED", "value": 2.00001}, "2.0000000", "off"),
        ({"status": "SOLVED", "value": 2.004}, "2.00", "solved"),
        ({"status": "SOLVED", "value": 2.1}, "2.00", "wrong"),
        ({"status": "SOLVED", "value": np.nan}, "2.00", "wrong"),
        ({"status": "INACCURATE", "value": 2.0}, "2.00", "almost"),
        ({"status": "time limit"}, "2.00", "miss"),
        ({"status": "INFEASIBLE", "certificate_error": 0.0}, "2.00", "wrong"),
        ({"status": "INFEASIBLE", "certificate_error": 1e-3}, "", "off"),
        ({"status": "UNBOUNDED", "certificate_error": 1e-3}, "", "wrong"),
        ({"status": "INFEASIBLE", "certificate_error": 1e-9}, "", "solved"),
        ({"status": "SOLVED", "value": 0.0}, "", "wrong"),
    ],
)
def test_the_judge(record, listed, verdict):
    row = {"expected_status": "optimal" if listed else "primal_infeasible", "expected_value": listed}
    assert judge(record, row) == verdict


def test_the_certificate_checks_can_fail():
    # x ≤ −1, x ≥ 0 and x ≤ 5.
    A, b = np.array([[1.0], [-1], [1]]), np.array([-1.0, 0, 5])
    program = jc.Program(c=np.ones(1), A={"n": A}, b={"n": b}, cone={"n": jc.Nonnegative()})
    assert infeasibility_error(program, {"n": np.array([2.0, 2, 0])}) == 0
    for y in ([1.0, 0, 0], [1.0, 0, -1], [0.0, 1, 1]):
        assert infeasibility_error(program, {"n": np.array(y)}) > 0.1
    assert unboundedness_error(program, -np.ones(1)) == 1


def test_a_small_ill_posed_program_keeps_its_digits_when_it_is_read_as_sparse(data):
    """Rounding decides the last step on hinf4, so several copies are solved. The sparse solver fails on them all."""
    program = read(data / "sdplib" / index(data / "sdplib")["hinf4"]["file"], sparse=True)
    costs = program.c * (1 + 1e-13 * np.arange(8)[:, None])
    assert jax.vmap(lambda c: jc.solve(dataclasses.replace(program, c=c)).ok)(costs).sum() >= 5
