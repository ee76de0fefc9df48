"""A quick sample of the public sets, against their published values. The benchmark script runs them all."""

import csv

import numpy as np
import pytest

import jaxcone as jc


@pytest.mark.parametrize(
    "name",
    [
        "netlib/afiro.mps",
        "netlib/share2b.mps",
        "netlib/infeas/klein1.mps",
        "netlib/infeas/pang.mps",
        "maros/QRECIPE.QPS",
        "maros/VALUES.QPS",
        "sdplib/control1.dat-s",
        "sdplib/truss4.dat-s",
        "sdplib/infd1.dat-s",
    ],
)
def test_published_results(data, name):
    folder, file = name.split("/", 1)
    with open(data / folder / "index.csv", newline="") as index:
        row = next(row for row in csv.DictReader(index) if row["file"] == file)
    result = jc.solve(jc.io.read(data / name))
    statuses = {"optimal": "SOLVED", "primal_infeasible": "INFEASIBLE", "dual_infeasible": "UNBOUNDED"}
    assert result.status == jc.Status[statuses[row["expected_status"]]]
    if result.ok:
        np.testing.assert_allclose(result.value, float(row["expected_value"]), rtol=1e-6)
