"""Small programs of small integers are full of ties, repeated rows and empty interiors. HiGHS says what each is."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcone as jc
from experiments.benchmarks.workloads import random_batch

COUNT = 400


def integer_programs(seed, count=COUNT):
    rng = np.random.default_rng(seed)

    def entries(*shape):
        density = rng.uniform(0.2, 0.9, (count, *[1] * len(shape)))
        return rng.integers(-2, 3, (count, *shape)) * (rng.random((count, *shape)) < density) * 1.0

    A, x = (entries(2, 4), entries(9, 4)), entries(4)
    shift = rng.random((count, 1)) < 0.3
    b = (
        np.einsum("bij,bj->bi", A[0], x) + shift * entries(2),
        np.einsum("bij,bj->bi", A[1], x) + np.abs(entries(9)) + shift * entries(9),
    )
    F = entries(4, 2) * (rng.random((count, 1, 1)) < 0.5)
    return jc.Program(entries(4), A, b, (jc.Zero(), jc.Nonnegative()), F @ F.mT)


def truths(batch):
    """Whether each program is feasible, whether it has a ray, and its value if it is a linear one with an optimum."""
    for c, E, G, e, g, P in zip(batch.c, *batch.A, *batch.b, batch.P, strict=True):
        feasible = linprog(0 * c, G, g, E, e, (None, None)).status == 0
        ray = linprog(c, G, 0 * g, np.vstack([E, P]), np.zeros(6), (-1, 1)).fun < -1e-9
        yield (
            feasible,
            ray,
            linprog(c, G, g, E, e, (None, None)).fun if feasible and not ray and not P.any() else np.nan,
        )


@pytest.fixture(scope="module")
def cases():
    batch = integer_programs(0)
    return batch, *map(np.array, zip(*truths(batch), strict=True))


@pytest.mark.parametrize(("dtype", "tol", "undecided"), [(np.float64, 1e-6, 0), (np.float32, 2e-3, 0.03)])
def test_no_status_is_wrong(cases, dtype, tol, undecided):
    batch, feasible, ray, value = cases
    results = jax.device_get(jax.vmap(jc.solve)(jax.tree.map(dtype, batch)))
    allowed = {jc.Status.SOLVED: feasible & ~ray, jc.Status.INFEASIBLE: ~feasible, jc.Status.UNBOUNDED: ray}
    for status, where in allowed.items():
        assert np.sum(results.status == status) >= COUNT / 20
        assert where[results.status == status].all()
    assert np.mean(~np.isin(results.status, list(allowed))) <= undecided
    known = results.ok & ~np.isnan(value)
    np.testing.assert_allclose(results.value[known], value[known], rtol=tol, atol=tol)


def test_a_program_on_which_the_plain_corrector_cycles():
    result = jc.solve(jax.tree.map(lambda leaf: leaf[4319], random_batch("qp10", 290000, 5000)))
    assert result.ok and result.steps < 25


def test_a_batch_that_does_not_fill_its_last_group_keeps_its_order():
    bounds = np.arange(67.0)[:, None]
    results = jax.vmap(lambda b: jc.solve(jc.Program([-1], [[1]], b, jc.Nonnegative())))(bounds)
    np.testing.assert_allclose(results.x, bounds, atol=1e-6)
