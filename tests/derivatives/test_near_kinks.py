"""Gradients where the active face is hard to tell, and the diagnosis of them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from experiments.benchmarks import gradient_sweep

SIMPLEX = {"sum": jc.Zero(), "sign": jc.Nonnegative()}


def on_simplex(c, P=None):
    n, dtype = len(c), c.dtype
    A, b = {"sum": np.ones((1, n), dtype), "sign": -np.eye(n, dtype=dtype)}, {"sum": np.ones(1), "sign": np.zeros(n)}
    return jc.Program(c, A, jax.tree.map(lambda leaf: leaf.astype(dtype), b), SIMPLEX, P)


@pytest.mark.parametrize(("dtype", "gaps"), [(np.float32, [1e-1, 1e-2, 1e-3]), (np.float64, [1e-3, 1e-6, 1e-7])])
def test_costs_that_nearly_tie_and_a_true_tie(dtype, gaps):
    def cost(c):
        result = jc.solve(on_simplex(c))
        return c @ result.x, jc.diagnose(on_simplex(c), result)

    gradient, found = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(np.array([[1, 1 + g] for g in [*gaps, 0]], dtype))
    np.testing.assert_allclose(gradient, [[1, 0]] * 3 + [[0.5, 0.5]], atol=1e-3)
    assert found.doubtful.tolist()[:2] == [False, False] and found.doubtful[3] and found.residual[3] > 0.01
    np.testing.assert_allclose(found.margin[1] / found.margin[0], gaps[1] / gaps[0], rtol=0.15)


@pytest.mark.parametrize("method", [None, jc.methods.InteriorPoint()])
def test_a_small_but_clear_slack_in_float32(method):
    def project(v):
        return jc.solve(on_simplex(-v, np.eye(3, dtype=np.float32)), method=method).x

    np.testing.assert_allclose(
        jax.jit(jax.jacobian(project))(np.float32([0.5, 0.5, 0.002])), np.eye(3) - 1 / 3, atol=1e-4
    )


def test_a_weakly_active_row_and_a_failure_are_doubtful():
    programs = jax.vmap(lambda v: on_simplex(-v, jnp.eye(3)))(np.array([[0.5, 0.5, 0.1], [0.5, 0.5, 0], [np.nan] * 3]))
    results = jax.vmap(jc.solve)(programs)
    found = jax.vmap(jc.diagnose)(programs, results)
    assert found.doubtful.tolist() == [False, True, True]
    assert found.margin[0] > 0.01 and found.margin[1] < 1e-9 and np.isnan(found.margin[2])
    program, result = jax.tree.map(lambda leaf: leaf[0], (programs, results))
    with pytest.raises(TypeError, match="result: got"):
        jc.diagnose(program, result.x)
    with pytest.raises(ValueError, match="result"):
        jc.diagnose(program, dataclasses.replace(result, x=np.zeros(4)))


def test_projections_on_an_l1_ball_with_a_hundred_unknowns_in_float32():
    n, (points, weights) = 50, np.random.default_rng(0).normal(size=(2, 20, 50)).astype(np.float32)
    eye, zero = np.eye(n, dtype=np.float32), np.zeros((n, n), np.float32)
    A = np.block([[eye, -eye], [-eye, -eye], [zero[:1], 1 + zero[:1]]])
    b, P = 15 * np.eye(2 * n + 1, dtype=np.float32)[-1], np.block([[eye, zero], [zero, zero]])

    def loss(v, w):
        return w @ jc.solve(jc.Program(jnp.append(-v, 0 * v), A, b, jc.Nonnegative(), P)).x[:n]

    for v, w, gradient in zip(points, weights, jax.jit(jax.vmap(jax.grad(loss)))(points, weights), strict=True):
        threshold = np.max((np.cumsum(np.sort(abs(v))[::-1]) - 15) / np.arange(1, n + 1))
        signs = np.sign(v) * (abs(v) > threshold)
        np.testing.assert_allclose(gradient, abs(signs) * w - signs * (signs @ w) / abs(signs).sum(), atol=1e-2)


def test_the_face_of_a_soft_margin_in_float32():
    X, signs = np.random.default_rng(0).normal(size=(150, 30, 4)).astype(np.float32), (-1.0) ** np.arange(30)
    slope, V = np.float32([1, -2, 0.5, 1]), np.random.default_rng(1).normal(size=X.shape)
    gradients = jax.jit(jax.vmap(jax.grad(lambda X: slope @ jc.svm(X, signs > 0, C=1.0).w)))(X)
    for points, change, gradient in zip(X.astype(float), V, gradients, strict=True):
        ahead, behind = (slope @ exact_soft_margin(points + h * change, signs) for h in (1e-7, -1e-7))
        assert np.sum(gradient * change) == pytest.approx((ahead - behind) / 2e-7, rel=1e-2, abs=1e-2)


def exact_soft_margin(X, signs):
    """w for C = 1, from the equations of the face that libsvm finds."""
    model = pytest.importorskip("sklearn.svm").SVC(kernel="linear", tol=1e-10).fit(X, signs)
    weights, Z = np.zeros(len(X)), signs[:, None] * X
    weights[model.support_] = abs(model.dual_coef_[0])
    free, full = (weights > 1e-9) & (weights < 1 - 1e-9), weights >= 1 - 1e-9
    system = np.block([[Z[free] @ Z[free].T, signs[free, None]], [signs[None, free], np.zeros((1, 1))]])
    found = np.linalg.lstsq(system, np.append(1 - Z[free] @ Z[full].sum(0), -signs[full].sum()))[0]
    return found[:-1] @ Z[free] + Z[full].sum(0)


@pytest.mark.parametrize(
    ("family", "dtype"),
    list(zip(gradient_sweep.FAMILIES, [np.float64, np.float32, np.float32, np.float64], strict=True)),
)
def test_the_sweep_against_central_differences_of_clarabel(family, dtype):
    tally = gradient_sweep.sweep(np.random.default_rng(0), family, dtype, 100)
    assert tally.compared >= 90 and tally.right >= tally.compared - (dtype == np.float32)
    assert tally.wrong_and_trusted == tally.huge == 0 and tally.doubted < tally.compared / 2
