"""Small CVXPY problems share a few compiled shapes, and keep their answers, duals and certificates."""

import numpy as np
import pytest

from jaxcone.interop.cvxpy import JaxconeSolver, solver

cp = pytest.importorskip("cvxpy")


@pytest.fixture
def shapes(monkeypatch):
    seen, solve = set(), solver.solve

    def watched(program, **options):
        seen.add((program.P is None, *((key, leaf.shape) for key, leaf in sorted(program.A.items()))))
        return solve(program, **options)

    monkeypatch.setattr(solver, "solve", watched)
    return seen


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_second_order_programs_of_many_sizes(shapes, scale):
    """The least c·x on a ball within a hyperplane, in closed form. Tiny data must keep their own units."""
    for n in range(3, 14, 2):
        c, x = np.random.default_rng(n).normal(size=n), cp.Variable(n)
        constraints = [cp.norm(x) <= scale, cp.sum(x) == 0, x <= 2 * scale]
        problem = cp.Problem(cp.Minimize(c @ x), constraints)
        problem.solve(solver=JaxconeSolver())
        length = np.linalg.norm(c - c.mean())
        np.testing.assert_allclose(x.value / scale, (c.mean() - c) / length, rtol=0, atol=1e-11)
        np.testing.assert_allclose([row.dual_value for row in constraints[:2]], [length, -c.mean()], atol=1e-7)
    assert len(shapes) == 1


def test_certificates_hold_without_the_padding(shapes):
    x = cp.Variable(3)
    closed = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 1, cp.sum(x) <= 2])
    closed.solve(solver=JaxconeSolver())
    lower, total = (row.dual_value for row in closed.constraints)
    assert closed.status == "infeasible" and total > 0
    np.testing.assert_allclose(lower, total, rtol=1e-8)
    open_ = cp.Problem(cp.Minimize(x[0]), [x[1:] >= x[0], x[1] == 1])
    open_.solve(solver=JaxconeSolver())
    assert open_.status == "unbounded" and len(shapes) == 1
