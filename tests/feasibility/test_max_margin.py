"""`max_margin` against widths known by construction, and its derivatives against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxcone as jc
from tests.common import each
from tests.feasibility import systems

M, N = 30, 5


@jax.jit
@jax.vmap
def _solve(A, mask):
    def margin(A):
        result = jc.max_margin(A, mask=mask)
        return result.margin, result

    return jax.grad(margin, has_aux=True)(A)


def solve(A, mask=np.ones(M, bool)):  # noqa: B008
    slope, result = each(_solve(A[None], mask[None]))[0]
    return result, slope


def test_known_widths_with_the_gradient_of_the_envelope_theorem():
    rng = np.random.default_rng(0)
    for rho in 10.0 ** -np.arange(0.5, 7):
        turn = systems.rotation(rng, N)
        A = systems.upright(rng, M, N, rho) @ turn
        result, slope = solve(A)
        assert result.ok
        np.testing.assert_allclose([result.margin, result.upper_bound], rho, rtol=1e-8, atol=1e-11)
        np.testing.assert_allclose(result.x, turn[0], atol=1e-5)
        systems.assert_weights(jc.Nonnegative(), A, result.weights)
        # A bracket of δ places the hull's nearest point within √(2ρδ).
        assert np.linalg.norm(result.weights @ A - rho * turn[0]) <= np.sqrt(2 * rho * (1e-8 * rho + 1e-11))
        np.testing.assert_allclose(slope, np.outer(result.weights, result.x), atol=1e-4)


def test_rows_keep_their_scale():
    rng = np.random.default_rng(1)
    A = systems.upright(rng, M, N, 0.05)
    for factor in 1e-100, 1e100:
        np.testing.assert_allclose(solve(factor * A)[0].margin, 0.05 * factor, rtol=1e-8)
    A[N:] *= 10.0 ** rng.uniform(0, 12, (M - N, 1))
    result, _ = solve(A)
    assert result.ok
    np.testing.assert_allclose(result.margin, 0.05, rtol=1e-7)


def test_no_interior_padding_and_bad_values():
    rng = np.random.default_rng(2)
    A, first = systems.upright(rng, M, N, 0.05), np.arange(M) < M - 1
    for last in -A[0], -A.sum(0), 0 * A[0]:
        closed = np.vstack([A[:-1], last])
        result, slope = solve(closed)
        assert result.ok and result.margin == 0 and not result.x.any() and not slope.any()
        systems.assert_weights(jc.Nonnegative(), closed, result.weights)
        assert np.linalg.norm(result.weights @ closed) <= 1e-8
    A[-1] = np.nan
    result, slope = solve(A)
    assert result.status == jc.Status.INVALID_INPUT and np.isnan(result.margin) and not slope.any()
    result, slope = solve(A, first)
    np.testing.assert_allclose(result.margin, 0.05, rtol=1e-8)
    np.testing.assert_allclose(slope, np.outer(result.weights, result.x), atol=1e-6)
    assert solve(A, 0 * first > 0)[0].status == jc.Status.UNBOUNDED


def test_first_and_second_derivatives_in_closed_form():
    """The rows (a, 0) and (0, 1) have width a/√(1 + a²), at x = (1, a)/√(1 + a²), with weights (1, a²)/(1 + a²)."""

    def ours(a):
        result = jc.max_margin(jnp.diag(jnp.stack([a, 1.0])))
        return jnp.stack([result.margin, result.x[0], result.weights[0]])

    def exact(a):
        return jnp.stack([a, 1, (1 + a**2) ** -0.5]) / jnp.sqrt(1 + a**2)

    def both(function):
        return jax.jit(lambda a: jax.jvp(jax.jacrev(function), (a,), (1.0,)))(0.7)

    np.testing.assert_allclose(both(ours), both(exact), atol=1e-6)


def test_a_product_with_an_equality():
    rng, cone = np.random.default_rng(3), systems.MIXED | {"equal": jc.Zero()}
    known = systems.mixed(rng, 0.2) | {"equal": np.zeros((1, 6))}
    way = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), known)
    way["equal"] *= 0

    def figures(t, A):
        result = jc.max_margin(jax.tree.map(lambda a, d: a + t * d, A, way), cone)
        return jnp.append(result.margin, result.x), result

    run = jax.jit(lambda t, A: jax.jvp(lambda t: figures(t, A), (t,), (1.0,), has_aux=True))
    np.testing.assert_allclose(run(0.0, known)[0][0], 0.2, rtol=1e-8)
    A = jax.tree.map(lambda leaf: leaf + 0.02 * rng.normal(size=leaf.shape), known)
    axis, row = np.linalg.lstsq(known["matrix"].reshape(16, 6), np.eye(4).ravel())[0], rng.normal(size=6)
    A["equal"] = (row - axis * (row @ axis) / (axis @ axis))[None]
    _, slope, result = run(0.0, A)
    assert result.ok and 0 < result.margin < 0.2
    systems.assert_weights(cone, A, result.weights)
    np.testing.assert_allclose(systems.lowest(cone, A, result.x), result.margin, rtol=1e-9)
    np.testing.assert_allclose(systems.adjoint(cone, A, result.weights), result.margin * result.x, atol=1e-5)
    np.testing.assert_allclose(slope, (run(1e-4, A)[0] - run(-1e-4, A)[0]) / 2e-4, atol=5e-3)


def test_a_tall_system_in_float32():
    rng = np.random.default_rng(4)
    A = np.stack([systems.of_width(rng, 2500, 4, rho) for rho in (0.3, 1e-2, 1e-3)]).astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        results = jax.vmap(jc.max_margin)(A)
    assert results.ok.all() and results.margin.dtype == results.weights.dtype == np.float32
    np.testing.assert_allclose(results.margin, [0.3, 1e-2, 1e-3], atol=2e-5)


def test_a_tall_system_of_repeated_rows():
    """Categorical data repeat their rows, and the copies of a few can crowd the others out of a working set."""
    rng = np.random.default_rng(5)
    for _ in range(6):
        X = np.eye(4)[rng.integers(0, 4, (6000, 4))].reshape(6000, 16)
        heights = X @ rng.normal(size=16)
        A = np.where(heights > np.quantile(heights, 0.8), 1, -1)[:, None] * np.c_[X, np.ones(6000)]
        result, rows = jc.max_margin(A), np.unique(A, axis=0)
        weights = nnls(np.vstack([rows.T, np.ones(len(rows))]), np.eye(18)[-1])[0]
        assert result.ok
        np.testing.assert_allclose(result.margin, np.linalg.norm(weights @ rows) / weights.sum(), rtol=1e-7)


def test_a_first_order_method_is_refused():
    with pytest.raises(TypeError, match=r"max_margin cannot use .* InteriorPoint\(\), WorkingSet\(\)"):
        jc.max_margin(np.eye(2), method=jc.methods.SmoothPerceptron())
