"""Batches of tiny balls, and hulls in many dimensions. NumPy checks both bounds of each answer."""

import jax
import numpy as np
import pytest

import jaxcone as jc


@pytest.mark.parametrize(("dimension", "dtype"), [(3, np.float64), (2, np.float32), (1, np.float64)])
def test_tiny_balls_of_every_kind(dimension, dtype):
    rng = np.random.default_rng(0)
    X, mask = rng.normal(size=(7, 40, 12, dimension)), rng.random((280, 12)) < 0.8
    X[1] = np.sign(X[1])
    X[2] /= np.linalg.norm(X[2], axis=-1, keepdims=True)
    X[3, ..., -1] *= 1e-7
    X[4] = np.round(X[4])
    X[5, :, 2:] = X[5, :, :1]
    X[6] = X[6, :, :1]
    X, mask[:, 0] = X.reshape(280, 12, dimension).astype(dtype), True

    def radius(X, mask):
        ball = jc.enclosing_ball(X, mask=mask)
        return ball.radius, ball

    slope, ball = jax.device_get(
        jax.jit(jax.vmap(jax.grad(radius, has_aux=True)))(np.where(mask[..., None], X, np.nan), mask)
    )
    X, slack = X.astype(float), 200 * np.finfo(dtype).eps
    offsets = X - ball.center[:, None]
    assert ball.ok.all() and (ball.weights >= 0).all() and not ball.weights[~mask].any()
    np.testing.assert_allclose(np.max(np.linalg.norm(offsets, axis=-1) * mask, 1), ball.radius, atol=slack)
    variance = np.einsum("rm,rmd->r", ball.weights, (X - np.einsum("rm,rmd->rd", ball.weights, X)[:, None]) ** 2)
    np.testing.assert_allclose(np.sqrt(variance), ball.radius, atol=slack)
    np.testing.assert_allclose(np.sum(slope * offsets, (1, 2)), ball.radius, atol=100 * slack)


def test_hulls_in_many_dimensions():
    """Even and uneven features, a far origin, masked NaN, one class of three points, and classes that overlap."""
    rng = np.random.default_rng(0)
    X, mask = rng.normal(size=(6, 1200, 48)), np.ones((6, 1200), bool)
    y = np.sign(X[..., 0])
    X[..., 0] += 0.05 * y
    X[1] *= np.exp(rng.normal(size=48))
    X[2] += 1e5
    X[3, ::7], mask[3, ::7] = np.nan, False
    mask[4] = (y[4] > 0) | (np.cumsum(y[4] < 0) <= 3)
    y[5] = rng.choice([-1, 1], 1200)
    result = jax.device_get(jax.jit(jax.vmap(lambda X, y, mask: jc.svm(X, y, mask=mask)))(X, y, mask))
    assert result.ok[:5].all() and result.status[5] == jc.Status.INFEASIBLE and result.steps[0] <= 4
    for k in range(5):
        offsets, signs, weights = X[k, mask[k]] - X[k, mask[k]][0], y[k, mask[k]], result.weights[k, mask[k]]
        heights = offsets @ result.w[k] / np.linalg.norm(result.w[k])
        bounds = (
            (heights[signs > 0].min() - heights[signs < 0].max()) / 2,
            np.linalg.norm((weights * signs) @ offsets) / weights.sum(),
        )
        np.testing.assert_allclose(bounds, result.margin[k], rtol=1e-7)
