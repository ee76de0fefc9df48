"""Small CVXPY problems share a few compiled shapes, and keep their answers, duals and certificates."""

import jax
import numpy as np
import pytest

from jaxcone.interop.cvxpy import JaxconeSolver

cp = pytest.importorskip("cvxpy")


def compiles(problem, caplog):
    """Solve the problem, and return whether that compiled anything."""
    caplog.clear()
    with jax.log_compiles():
        problem.solve(solver=JaxconeSolver())
    return "Compiling" in caplog.text


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_second_order_programs_of_many_sizes(caplog, scale):
    """The least c·x on a ball within a hyperplane, in closed form. Tiny data must keep their own units."""
    for n in range(3, 14, 2):
        c, x = np.random.default_rng(n).normal(size=n), cp.Variable(n)
        constraints = [cp.norm(x) <= scale, cp.sum(x) == 0, x <= 2 * scale]
        problem = cp.Problem(cp.Minimize(c @ x), constraints)
        assert not compiles(problem, caplog) or n == 3
        length = np.linalg.norm(c - c.mean())
        np.testing.assert_allclose(x.value / scale, (c.mean() - c) / length, rtol=0, atol=1e-11)
        np.testing.assert_allclose([row.dual_value for row in constraints[:2]], [length, -c.mean()], atol=1e-7)


def test_certificates_hold_without_the_padding(caplog):
    x = cp.Variable(3)
    closed = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, cp.sum(x) <= 2])
    closed.solve(solver=JaxconeSolver())
    lower, total = (row.dual_value for row in closed.constraints)
    assert closed.status == "infeasible" and total > 0
    np.testing.assert_allclose(lower, total, rtol=1e-8)
    open_ = cp.Problem(cp.Minimize(x[0]), [x[1:] >= x[0], x[1] == 1])
    assert not compiles(open_, caplog) and open_.status == "unbounded"
