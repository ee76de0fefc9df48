"""Data that are all tiny, and limits near the largest float."""

import jax
import numpy as np
import pytest

import jaxcone as jc


@pytest.mark.parametrize(("dtype", "tiny", "atol"), [(np.float64, 1e-12, 1e-9), (np.float32, 1e-8, 1e-4)])
def test_tiny_rows_costs_or_unknowns_and_huge_limits_change_nothing(dtype, tiny, atol):
    cone = {"sum": jc.Zero(), "sign": jc.Nonnegative(), "norm": jc.SecondOrder()}
    A = {"sum": np.ones((1, 2)), "sign": np.vstack([-np.eye(2), np.eye(2) / 2]), "norm": np.eye(3, 2, -1)}
    largest = float(np.finfo(dtype).max)

    def program(rows=1, cost=1, length=1, limit=10):
        b = {"sum": np.ones(1), "sign": np.array([0, 0, limit, limit]), "norm": np.array([limit, 0, 0])}
        return jc.Program(
            cost * np.array([1, 2.0]),
            *jax.tree.map(lambda v: rows * v, (A, jax.tree.map(lambda v: length * v, b))),
            cone,
        )

    changes = [{}, {"rows": tiny}, {"cost": tiny}, {"length": tiny}, {"rows": tiny, "cost": tiny}]
    changes += [{"limit": limit} for limit in (largest, largest / 1000, np.inf)]
    result = jax.vmap(jc.solve)(jax.tree.map(lambda *v: np.array(v, dtype), *(program(**one) for one in changes)))
    assert result.ok.all()
    for x, one in zip(result.x, changes, strict=True):
        np.testing.assert_allclose(x / one.get("length", 1), [1, 0], atol=atol, err_msg=str(one))


def test_a_tiny_system_of_equations_has_the_solution_of_the_large_one():
    A, b = np.array([[2.0, 1], [1, 3]]), np.array([1.0, 2])
    result = jax.vmap(lambda a: jc.solve(jc.Program(np.zeros(2), a * A, a * b, jc.Zero())))(np.array([1, 1e-12, 1e-40]))
    assert result.ok.all()
    np.testing.assert_allclose(result.x, [np.linalg.solve(A, b)] * 3, rtol=1e-7)
