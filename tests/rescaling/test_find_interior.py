"""Cones given by oracles alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcone import Status, find_interior, oracles
from jaxcone.methods import RescaledPerceptron, RescaledVonNeumann
from tests.rescaling.checks import needles

KEY = jax.random.key(0)


def by_rows(A):
    return lambda x: ((A @ x).min() > 0, A[(A @ x).argmin()])


def deep_by_rows(A):
    def deep(z, t, B):
        rows = A @ B / jnp.linalg.norm(A @ B, axis=1, keepdims=True)
        return (rows @ z).min() > -t, rows[(rows @ z).argmin()]

    return deep


def test_lemma_3_1_and_failures_in_one_batch():
    widths = np.array([0.3, 0.1, 0.01, 0.5, 0.5])
    A = needles(0, widths, 8, 4)[0]
    A[3, 0], A[4] = -A[3, 1], np.nan
    result = jax.jit(jax.vmap(lambda A: find_interior(by_rows(A), 4, max_steps=10_000)))(A)
    assert result.status.tolist() == [Status.SOLVED] * 3 + [Status.MAX_STEPS, Status.INVALID_INPUT]
    assert (result.steps[:3] <= 1 / widths[:3] ** 2).all() and np.isfinite(result.x).all()
    assert (np.einsum("rmn,rn->rm", A, result.x)[:3] > 0).all()


@functools.cache
def solve_needles(with_deep):
    """Cones of width 1e-3, the last 1e-8 for a deep oracle, solved by an oracle that accepts with a NaN direction."""

    def solve(A, key):
        def oracle(x):
            accepted, direction = by_rows(A)(x)
            return oracles.Separation(accepted, jnp.where(accepted, jnp.nan, direction))

        return find_interior(oracle, 4, deep=deep_by_rows(A) if with_deep else None, key=key, history=1)

    A = needles(2, [1e-3] * 200 + [1e-8 if with_deep else 1e-3], 8, 4)[0]
    return A, jax.device_get(jax.jit(jax.vmap(solve))(A, jax.random.split(KEY, 201)))


def test_the_deep_oracle_receives_the_rescaling():
    _, result = solve_needles(True)
    assert result.ok.all() and result.rescalings[0] < result.rescalings[-1] < 60
    assert np.linalg.cond(result.history["rescaling"][-1, 0]) > 1e6


@pytest.mark.parametrize("with_deep", [False, True])
def test_a_point_that_step_4_projected_onto_a_face_is_no_solution(with_deep):
    A, result = solve_needles(with_deep)
    assert result.ok.all() and np.einsum("rmn,rn->rm", A, result.x).min() > 1e-14


def test_a_narrow_cone_that_is_not_symmetric_in_float32():
    """‖(y₁, y₂, y₃)‖₃ < 0.001·y₀ in sheared coordinates, with no deep oracle."""
    Q = np.triu(np.ones((4, 4), np.float32))

    def oracle(x):
        y = jnp.asarray(Q) @ x
        norm = jnp.linalg.norm(y[1:], 3)
        slope = jnp.where(norm > 0, y[1:] * jnp.abs(y[1:]) / norm**2, 0)
        return norm < 1e-3 * y[0], jnp.append(jnp.float32(1e-3), -slope) @ Q

    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(lambda key: find_interior(oracle, 4, key=key))(KEY)
    y = Q.astype(float) @ np.asarray(result.x)
    assert result.rescalings > 3
    assert result.ok and result.x.dtype == np.float32 and np.linalg.norm(y[1:], 3) < 1e-3 * y[0]


def test_the_point_is_a_constant_to_derivatives():
    def loss(scale):
        return scale * find_interior(lambda x: oracles.interior(scale * jnp.eye(2), x), 2).x.sum()

    assert jax.jit(jax.grad(loss))(3.0) == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize(
    ("oracle", "options", "message"),
    [
        (np.eye(2), {}, "oracle: got ndarray, expected a function"),
        (lambda x: x, {}, r"expected \(accepted, direction\)"),
        (lambda x: (x[0], x), {}, "expected a boolean"),
        (lambda x: (x[0] > 0, x[:1]), {}, r"oracle's direction: got shape \(1,\), expected \(2,\)"),
        (lambda x: (x[0] > 0, x), {"method": RescaledPerceptron()}, "key: RescaledPerceptron is random"),
        (lambda x: (x[0] > 0, x), {"method": RescaledVonNeumann()}, r"it takes Perceptron\(\), RescaledPerceptron"),
        (lambda x: (x[0] > 0, x), {"deep": lambda z, t, B: (z > 0, z), "key": KEY}, "deep's accepted: got shape"),
    ],
)
def test_bad_arguments(oracle, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        find_interior(oracle, 2, **options)
