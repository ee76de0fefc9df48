"""Data that are mostly negligible beside the rest, as kernels, decaying responses and rounding errors make them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.optimize import linprog

import jaxcone as jc

K, COUNT = 20, 16
EYE, STEPS = np.eye(K), np.subtract.outer(np.arange(K), np.arange(K))

MATRICES = {
    "gaussian": lambda rng: np.exp(-(((STEPS + rng.uniform(-0.5, 0.5, (K, 1))) / rng.uniform(0.4, 2)) ** 2)),
    "decaying": lambda rng: np.tril((10 ** rng.uniform(-4, -0.3)) ** np.abs(STEPS)),
    "poisson": lambda rng: scipy.stats.poisson.pmf(np.arange(K)[:, None], np.linspace(0.01, K - 1, K)[None]),
    "noisy": lambda rng: EYE + np.tril(rng.normal(size=(K, K)), -1) * 10 ** rng.uniform(-300, -9),
    "a noisy corner": lambda rng: EYE + np.pad(1e-17 * rng.normal(size=(K, 12)), [(0, 0), (0, K - 12)]),
}


def cover(rng, G):
    return rng.uniform(0.5, 1, K), np.vstack([-G, -EYE]), np.append(-np.ones(K), np.zeros(K))


def box(rng, G):
    return rng.normal(size=K), np.vstack([G, -G, EYE, -EYE]), rng.uniform(0.2, 1, 4 * K)


def box_with_costs_of_noise(rng, G):
    c, A, b = box(rng, G)
    return np.where(np.arange(K) % 4, 1e-17 * c, c), A, b + A @ rng.uniform(1, 2, K)


def game(rng, G):
    """The last unknown is the value. There is only one cost and one constant, so the matrix alone shows the scales."""
    payoffs = np.c_[-G[:-1, :-1], np.ones(K - 1)]
    return -EYE[-1], np.vstack([1 - EYE[-1], payoffs, -EYE[:-1]]), np.eye(2 * K - 1)[0]


@jax.jit
@jax.vmap
def solve(c, A, b):
    return jc.solve(jc.Program(c, A, b, jc.Nonnegative()))


@pytest.mark.parametrize(
    ("form", "matrix"), list(itertools.product([cover, box, box_with_costs_of_noise, game], MATRICES))
)
def test_linear_programs_have_the_value_that_highs_finds_also_in_other_units(form, matrix):
    rng = np.random.default_rng(0)
    c, A, b = map(np.stack, zip(*(form(rng, MATRICES[matrix](rng)) for _ in range(COUNT)), strict=True))
    values = [linprog(*data, bounds=(None, None)).fun for data in zip(c, A, b, strict=True)]
    blank = 4 * K - A.shape[1]
    A, b = np.pad(A, [(0, 0), (0, blank), (0, 0)]), np.pad(b, [(0, 0), (0, blank)], constant_values=1)
    for decades in 0, 2:
        rows, columns = (10 ** rng.uniform(-decades, decades, like.shape) for like in (b, c))
        result = jax.device_get(solve(c * columns, rows[..., None] * A * columns[:, None], rows * b))
        assert result.ok.all()
        np.testing.assert_allclose(result.value, values, rtol=1e-5, atol=1e-7)
        assert np.all(np.einsum("bij,bj->bi", A, result.x * columns) <= b + 1e-6)


@pytest.mark.parametrize(("dtype", "hugest"), [(np.float32, 1e11), (np.float64, 1e14)])
def test_one_huge_constant_hides_no_other(dtype, hugest):
    """The last unknown is at least a huge number plus the others, and a box keeps each of those at 0 or 1."""
    costs, huge = np.random.default_rng(0).normal(size=(COUNT, K - 1)), np.geomspace(1e3, hugest, COUNT)[:, None]
    A = np.vstack([np.append(np.ones(K - 1), -1), EYE[:-1], -EYE[:-1], np.zeros((2 * K + 1, K))])
    b = np.hstack([-huge, np.tile(np.repeat([1, 0, 1], [K - 1, K - 1, 2 * K + 1]), (COUNT, 1))])
    data = np.hstack([costs, 1 / huge]), np.tile(A, (COUNT, 1, 1)), b
    result = jax.device_get(solve(*(part.astype(dtype) for part in data)))
    assert result.ok.mean() > 0.75
    values = 1 + np.minimum(costs + 1 / huge, 0).sum(1)
    np.testing.assert_allclose(result.value[result.ok], values[result.ok], rtol=1e-3 if dtype is np.float32 else 1e-7)


def test_the_nearest_point_above_some_bounds_moves_with_them():
    """With negligible entries beside the identity, the least ‖x‖ with Gx ≥ b is at x = b."""

    def total(b, G):
        program = jc.Program(jnp.zeros(K), -G, -b, jc.Nonnegative(), EYE)
        result = jc.solve(program, method=jc.methods.InteriorPoint())
        return jnp.sum(result.x**2) / 2, result

    rng = np.random.default_rng(0)
    b, G = rng.uniform(0.5, 1, (COUNT, K)), np.stack([MATRICES["noisy"](rng) for _ in range(COUNT)])
    slopes, result = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(b, G)
    assert result.ok.all()
    np.testing.assert_allclose([result.x, slopes], [b, b], atol=1e-7)


def test_a_tolerance_of_zero_still_gives_the_best_point_and_its_errors():
    rng = np.random.default_rng(0)
    c, A, b = cover(rng, EYE + 1e-30 * np.tril(rng.normal(size=(K, K)), -1))
    result = jc.solve(jc.Program(c, A, b, jc.Nonnegative()), tol=0.0)
    assert result.primal_residual < 1e-9 and result.value == pytest.approx(c.sum())


def test_a_narrow_kernel_makes_the_points_orthogonal():
    """The widest margin of K orthogonal unit vectors is 1/√K."""
    points = np.random.default_rng(0).normal(size=(K, 20))
    result = jc.separate(points, np.arange(K) % 2, jc.kernels.RBF(2.0), best_margin=True)
    assert result.ok and result.margin == pytest.approx(K**-0.5, rel=1e-6)


@pytest.mark.parametrize(("dtype", "backend", "atol"), [(np.float64, "native", 1e-6), (np.float32, "xla", 5e-3)])
def test_a_tiny_margin_on_the_eigenvalues_leaves_the_nearest_matrix_and_its_gradient_right(dtype, backend, atol):
    """The margin is the only constant, and says nothing of the size of the answer, which clips the eigenvalues."""
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(3)
    basis = np.zeros((3, 3, 6), dtype)
    basis[i, j, range(6)] = basis[j, i, range(6)] = np.where(i == j, 1, 0.5**0.5)
    margins, weights = np.array([1e-4, 1e-6, 1e-8, 1e-12, 1e-15, 1e-30]), rng.normal(size=6)
    Q, values = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.array([-1, 0.5, 2])

    def total(target, margin):
        floor = margin * np.eye(3, dtype=dtype)
        result = jc.solve(jc.Program(-target, -basis, -floor, jc.PSD(), np.eye(6, dtype=dtype)))
        return result.x @ weights.astype(dtype), result

    def nearest(target, margin):
        values, vectors = np.linalg.eigh(basis @ target)
        return np.tensordot(vectors * np.maximum(values, margin) @ vectors.T, basis, 2)

    target = np.tensordot(Q * values @ Q.T, basis, 2)
    with jc.backend(backend):
        run = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
        slopes, result = jax.device_get(run(target.astype(dtype), margins.astype(dtype)))
    assert result.ok.all()
    for margin, x, slope in zip(margins, result.x, slopes, strict=True):
        ahead, behind = (nearest(target + step * weights, margin) for step in (1e-6, -1e-6))
        # The Jacobian of a projection is symmetric.
        np.testing.assert_allclose([x, slope], [nearest(target, margin), (ahead - behind) / 2e-6], atol=atol)
