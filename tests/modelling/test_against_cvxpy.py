"""Seeded random trees of expressions, written in JAX and in CVXPY. `JAXCONE_SEEDS` sets how many."""

import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jaxcone as jc
from jaxcone import functions as f
from tests.modelling.programs import optimal_value

N = 3
ONES = np.ones(N)
# Each maps vectors of length N to one, in JAX and in CVXPY. Domains hold near 0.
UNARY = [
    (abs, cp.abs),
    (jnp.square, cp.square),
    (jax.nn.relu, cp.pos),
    (jnp.negative, lambda u: -u),
    (jnp.negative, lambda u: -u),
    (lambda u: jnp.exp(u / 4), lambda u: cp.exp(u / 4)),
    (jax.nn.softplus, cp.logistic),
    (f.huber, cp.huber),
    (lambda u: jnp.log(u + 20), lambda u: cp.log(u + 20)),
    (lambda u: jnp.sqrt(u + 20), lambda u: cp.sqrt(u + 20)),
    (lambda u: f.inv_pos(u + 20), lambda u: cp.inv_pos(u + 20)),
    (lambda u: special.entr(u / 20 + 1), lambda u: cp.entr(u / 20 + 1)),
    (lambda u: jnp.linalg.norm(u) * ONES, lambda u: cp.norm(u) * ONES),
    (lambda u: jnp.linalg.norm(u, np.inf) * ONES, lambda u: cp.norm(u, "inf") * ONES),
    (lambda u: jax.nn.logsumexp(u) * ONES, lambda u: cp.log_sum_exp(u) * ONES),
    (lambda u: f.sum_largest(u, 2) * ONES, lambda u: cp.sum_largest(u, 2) * ONES),
    (lambda u: u.min() * ONES, lambda u: cp.min(u) * ONES),
    (lambda u: jnp.cumsum(u)[::-1] / 2, lambda u: cp.cumsum(u)[::-1] / 2),
]
BINARY = [
    (jnp.add, lambda u, v: u + v),
    (jnp.subtract, lambda u, v: u - v),
    (jnp.maximum, cp.maximum),
    (jnp.minimum, cp.minimum),
]


def tree(rng, depth):
    """A function of a side (0 for JAX, 1 for CVXPY), the unknown and a parameter."""
    if not depth:
        M, shift = rng.normal(size=(N, N)) / 2, rng.normal(size=N)
        return lambda side, x, theta: M @ x + theta * shift
    operations = BINARY if rng.random() < 0.3 else UNARY
    operation = operations[rng.integers(len(operations))]
    branches = [tree(rng, rng.integers(max(depth - 2, 0), depth)) for _ in range(1 + (operations is BINARY))]
    return lambda side, x, theta: operation[side](*(branch(side, x, theta) for branch in branches))


def convex_tree(rng):
    while True:
        if (found := tree(rng, 4))(1, cp.Variable(N), 1.0).is_convex() and not found(
            1, cp.Variable(N), 1.0
        ).is_affine():
            return found


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXCONE_SEEDS", 12))))
def test_the_verdict_and_the_value_are_cvxpys(seed):
    rng = np.random.default_rng(seed)
    cost, limit, x = convex_tree(rng), (tree(rng, 3) if seed % 2 else convex_tree(rng)), cp.Variable(N)
    room = np.asarray(limit(1, cp.Constant(np.zeros(N)), 1.0).value) + 0.1
    problem = cp.Problem(cp.Minimize(cp.sum(cost(1, x, 1.0))), [limit(1, x, 1.0) <= room, x <= 1, x >= -1])

    def ours():
        return optimal_value(
            lambda x: cost(0, x, 1.0).sum(),
            lambda x: (jc.at_most(limit(0, x, 1.0), room), jc.between(-1, x, 1)),
            like=ONES,
        )

    if problem.is_dcp():
        assert ours() == pytest.approx(problem.solve("CLARABEL"), rel=1e-5, abs=1e-5)
    else:
        with pytest.raises(ValueError, match="constraints"):
            ours()


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXCONE_SEEDS", 12)) // 6))
def test_gradients_match_central_differences(seed):
    rng, h = np.random.default_rng(100 + seed), 1e-5
    cost, limit = convex_tree(rng), convex_tree(rng)

    def answer(theta):
        def constraints(x):
            return jc.at_most(limit(0, x, theta), limit(0, np.zeros(N), 1.0) + 0.1)

        result = jc.minimize(lambda x: theta * cost(0, x, theta).sum() + (x - 1) @ (x - 1), constraints, like=ONES)
        return result.x @ np.arange(1, N + 1) + result.value + result.s.sum(), result.ok

    (values, ok), slopes = jax.jit(jax.vmap(jax.value_and_grad(answer, has_aux=True)))(1 + h * np.arange(-1, 2))
    assert ok.all() and float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / (2 * h), rel=1e-5)
