"""`separate` and the kernels, checked against Gram matrices written out in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

import jaxcone as jc
from jaxcone.kernels import RBF, Linear, Polynomial, Precomputed
from jaxcone.methods import (
    InteriorPoint,
    NormalizedPerceptron,
    Perceptron,
    PerceptronVonNeumann,
    SmoothPerceptron,
    VonNeumann,
)
from tests.common import each, unit
from tests.feasibility import systems

COUNT = 40


def rings(count=COUNT, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    outer = np.arange(count) % 2 == 1
    return unit(rng.normal(size=(count, 2))) * (1 + outer + noise * rng.normal(size=count))[:, None], outer


def rbf(X, Z, gamma):
    return np.exp(-gamma * cdist(X, Z, "sqeuclidean"))


def signed(K, labels):
    factors = np.where(labels, 1, -1) / np.sqrt(np.diag(K))
    return factors[:, None] * K * factors[None]


def widest(G):
    """min ‖p‖_G over the simplex and its p, by nonnegative least squares."""
    values, vectors = np.linalg.eigh(G)
    root = (vectors * np.sqrt(values.clip(0))).T
    p = nnls(np.vstack([root, np.ones(len(G))]), np.eye(len(G) + 1)[-1], maxiter=10**5)[0]
    return np.linalg.norm(root @ p) / p.sum(), p / p.sum()


def assert_classifier(result, K, labels, rtol=1e-6):
    c = np.asarray(result.coefficients, float)
    values = np.where(labels, 1, -1) * (K @ c)
    assert result.ok and values.min() > 0 and not np.any(result.certificate)
    np.testing.assert_allclose([c @ K @ c, result.margin], [1, (values / np.sqrt(np.diag(K))).min()], rtol=rtol)


def assert_inseparable(result, K, labels, tol=1e-7):
    p = np.asarray(result.certificate, float)
    assert result.status == jc.Status.INFEASIBLE and p.min() >= 0 and abs(p.sum() - 1) < tol
    z = np.where(labels, p, -p)
    assert z @ K @ z <= (1.05 * tol * p @ np.sqrt(np.diag(K))) ** 2 and not np.any(result.coefficients)


def test_kernels_have_their_formulas():
    rng = np.random.default_rng(0)
    for dimension in 3, 20:
        X, Z = rng.normal(size=(2, 4, dimension))
        np.testing.assert_allclose(RBF(0.1).gram(X + 1e6, Z + 1e6), rbf(X, Z, 0.1), rtol=1e-8)
    np.testing.assert_allclose(Polynomial(3, 2).gram(X), (X @ X.T + 2) ** 3)
    np.testing.assert_allclose(Linear()(X[0], Z[0]), X[0] @ Z[0])
    kernels = [Linear(), Precomputed(), RBF(), Polynomial(2), Polynomial(3)]
    structures = [jax.tree.structure(kernel) for kernel in kernels]
    assert all(a != b for i, a in enumerate(structures) for b in structures[:i])


def test_a_gaussian_kernel_on_raw_features_in_float32():
    """One feature dwarfs the 19 others, which alone tell the points that share it apart."""
    rng = np.random.default_rng(0)
    X = np.float32(np.c_[1e4 * rng.integers(0, 5, 30), rng.integers(0, 2, (30, 19))])
    for gamma in np.float32([1e-9, 0.1]):
        K, slope = jax.jvp(lambda gamma: RBF(gamma).gram(X), (gamma,), (gamma,))
        np.testing.assert_allclose(K, rbf(X, X, gamma), atol=1e-6)
        np.testing.assert_allclose(slope, -gamma * cdist(X, X, "sqeuclidean") * rbf(X, X, gamma), atol=1e-6)


@pytest.mark.parametrize(
    "method", [Perceptron(), NormalizedPerceptron(), SmoothPerceptron(), VonNeumann(), PerceptronVonNeumann()]
)
def test_a_kernel_method_is_the_linear_one_on_the_features(method):
    """Step for step, on a Gram matrix and on a factor of it, so the theorems carry over."""
    rng = np.random.default_rng(1)
    A, labels = systems.of_width(rng, 16, 4, 0.1), np.arange(16) % 2
    X = A * np.where(labels, 1, -1)[:, None] * rng.uniform(0.5, 2, (16, 1))
    kernel = jax.device_get(jax.jit(lambda K: jc.separate(K, labels, Precomputed(), method=method, history=5))(X @ X.T))
    assert_classifier(kernel, X @ X.T, labels)
    w, k = np.zeros(4), 0
    if isinstance(method, Perceptron | NormalizedPerceptron):
        while (A @ w).min() <= 0:
            w, k = w + A[np.argmin(A @ w)], k + 1
    else:
        plain = jax.device_get(jc.find_feasible(A, method=method))
        w, k = plain.x, plain.steps
    assert kernel.steps == k > 1
    np.testing.assert_allclose(np.asarray(kernel.coefficients) @ X, unit(w), atol=1e-9)
    np.testing.assert_allclose(kernel.decision(X[:3] @ X.T), X[:3] @ unit(w), atol=1e-9)


def test_the_linear_kernel_agrees_with_find_feasible():
    rng, labels = np.random.default_rng(2), np.arange(30) % 3 > 0
    batch = [systems.of_width(rng, 30, 5, rho) for rho in (1e-1, 1e-4, 1e-7)] + [systems.surrounding(rng, 30, 5)[0]]
    points = np.stack(batch) * np.where(labels, 1, -1)[:, None] * rng.uniform(0.5, 2, (4, 30, 1))
    ours = jax.device_get(jax.jit(jax.vmap(lambda X: jc.separate(X, labels)))(points))
    theirs = jax.vmap(jc.find_feasible)(np.stack(batch))
    np.testing.assert_array_equal(ours.status, [1, 1, 1, 2])
    np.testing.assert_array_equal(ours.status, theirs.status)
    np.testing.assert_allclose(ours.decision(np.eye(5)), theirs.x, atol=1e-7)
    np.testing.assert_allclose(ours.margin, theirs.margin, atol=1e-9)
    assert (np.where(labels, 1, -1) * np.asarray(ours.decision(points))[:3] > 0).all()
    assert_inseparable(each(ours)[3], points[3] @ points[3].T, labels)


@jax.jit
def with_rbf(X, labels, gamma=1.0, mask=np.ones(COUNT, bool)):  # noqa: B008
    return jc.separate(X, labels, RBF(gamma), mask=mask)


def run_rbf(X, labels, gamma=1.0, mask=np.ones(COUNT, bool)):  # noqa: B008
    return jax.device_get(with_rbf(X, np.asarray(labels, float), gamma, mask))


def test_rings_at_wide_and_thin_margins():
    X, labels = rings()
    for gamma in 10.0, 1.0, 1e-2, 1e-4:
        result = run_rbf(X, labels, gamma)
        assert_classifier(result, rbf(X, X, gamma), labels, rtol=1e-4)
        assert result.margin <= widest(signed(rbf(X, X, gamma), labels))[0] * (1 + 1e-4)
    new, truth = rings(20_000, seed=1, noise=0.02)
    result = run_rbf(X, labels)
    np.testing.assert_allclose(result.decision(new), rbf(new, X, 1) @ np.asarray(result.coefficients), atol=1e-12)
    assert np.mean((result.decision(new) > 0) == truth) > 0.95 and result.decision(new[0]).shape == ()


def test_one_point_with_both_labels():
    X, labels = rings()
    X[1] = X[0]
    result = run_rbf(X, labels)
    assert_inseparable(result, rbf(X, X, 1), labels)
    np.testing.assert_allclose(result.certificate[:2], 0.5, atol=1e-4)
    assert not result.decision(X).any()
    alone = jc.separate([[1, 2], [1, 2]], [0, 1], RBF(), method=PerceptronVonNeumann())
    assert alone.status == jc.Status.INFEASIBLE and alone.steps == 0


def test_labels_padding_and_bad_values():
    X, labels = rings()
    np.testing.assert_array_equal(run_rbf(X, 2.0 * labels - 1).coefficients, run_rbf(X, labels).coefficients)
    mask = np.arange(COUNT) >= 5
    padded = run_rbf(np.where(mask[:, None], X, np.nan), np.where(mask, labels, 7), mask=mask)
    assert not padded.coefficients[:5].any() and ((padded.decision(X[5:]) > 0) == labels[5:]).all()
    bad = np.where(np.eye(COUNT, 2, dtype=bool), np.nan, X)
    for arguments in (X, 0 * labels), (X, np.arange(COUNT) % 3), (bad, labels), (X, labels, -1.0), (X, labels, np.nan):
        result = run_rbf(*arguments)
        assert result.status == jc.Status.INVALID_INPUT and result.steps == 0 and np.isnan(result.margin)
        assert not result.coefficients.any() and not result.decision(X).any()


def test_xor_and_a_function_that_closes_over_a_batch():
    X, labels = np.array([[1.0, 1], [-1, -1], [1, -1], [-1, 1]]), [False, False, True, True]
    assert_classifier(jc.separate(X, labels, Polynomial(2), method=VonNeumann()), (X @ X.T + 1) ** 2, labels)

    def solve(square):
        return jc.separate(X, labels, lambda x, z: 1 + x @ z + square * (x @ z) ** 2, method=VonNeumann())

    results = jax.jit(jax.vmap(solve))(np.array([1.0, 0, -0.5]))
    quadratic, affine, indefinite = each(results)
    assert_classifier(quadratic, 1 + X @ X.T + (X @ X.T) ** 2, labels)
    assert_inseparable(affine, 1 + X @ X.T, labels)
    assert indefinite.status == jc.Status.INVALID_INPUT
    np.testing.assert_array_equal(np.sign(results.decision(X)), [[-1, -1, 1, 1], [0] * 4, [0] * 4])


def test_blocks_give_the_answer_of_a_held_matrix():
    X, labels = rings()
    solve = functools.partial(jc.separate, labels=labels, kernel=RBF(0.3), method=SmoothPerceptron())
    held, blocked = jax.device_get(jax.jit(lambda X: (solve(X), solve(X, block_size=7)))(X))
    assert held.ok and held.steps == blocked.steps > 2
    np.testing.assert_allclose(held.coefficients, blocked.coefficients, atol=1e-10)


def test_many_points_in_float32_and_in_linear_memory():
    X, labels = rings(30_000)
    X = np.stack([X, X]).astype(np.float32)
    X[1, 1] = X[1, 0]
    with jax.numpy_dtype_promotion("strict"):
        solve = jax.jit(jax.vmap(lambda X: jc.separate(X, labels, RBF(1.0)))).lower(X).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 2**30
    separable, conflicting = each(solve(X))
    assert separable.ok and separable.coefficients.dtype == separable.margin.dtype == np.float32
    used = separable.coefficients != 0
    assert ((rbf(X[0], X[0, used], 1) @ separable.coefficients[used] > 0) == labels).all()
    used = conflicting.certificate > 0
    z = np.where(labels, 1, -1)[used] * conflicting.certificate[used]
    assert conflicting.status == jc.Status.INFEASIBLE and z @ rbf(X[1, used], X[1, used], 1) @ z <= 6e-4**2


def test_the_best_margin_and_its_derivatives():
    X, labels = rings(14, noise=0.2)
    way, mask = np.random.default_rng(3).normal(size=X.shape), np.arange(14) < 12

    def figures(t, X):
        result = jc.separate(X + t * way, labels, RBF(0.5 + t), mask=mask, best_margin=True)
        return jnp.stack([result.margin, result.decision(jnp.ones(2))])

    def reference(t):
        points = (X + t * way)[:12]
        margin, p = widest(signed(rbf(points, points, 0.5 + t), labels[:12]))
        return np.append(margin, rbf(np.ones((1, 2)), points, 0.5 + t) @ np.where(labels[:12], p, -p) / margin)

    run, h = jax.jit(lambda t, X: (figures(t, X), jax.jacrev(figures)(t, X))), 1e-5
    X[12:] = np.nan
    value, slope = run(0.0, X)
    np.testing.assert_allclose(value, reference(0), atol=1e-6)
    np.testing.assert_allclose(slope, (reference(h) - reference(-h)) / (2 * h), atol=1e-6)
    for spoilt in np.vstack([X[1:2], X[1:]]), X[::-1]:
        assert not run(0.0, spoilt)[1].any()


def test_the_slope_of_a_thin_margin_in_float32():
    rng = np.random.default_rng(0)
    X, labels = np.float32(rng.normal(size=(12, 30, 3))), np.arange(30) % 2 > 0
    margin = jax.value_and_grad(lambda gamma, X: jc.separate(X, labels, RBF(gamma), best_margin=True).margin)
    margins, slopes = jax.device_get(jax.jit(jax.vmap(margin, (None, 0)))(np.float32(0.12), X))
    ahead, behind = ([widest(signed(rbf(x, x, gamma), labels))[0] for x in X] for gamma in (0.1201, 0.1199))
    kept = margins > 1.5e-3
    assert np.sum(kept & (margins < 5e-3)) >= 5
    np.testing.assert_allclose(slopes[kept], np.subtract(ahead, behind)[kept] / 2e-4, rtol=0.1)


def test_the_best_linear_classifier_on_uneven_features():
    """Its decisions move as those of the shortest vector in the hull of the signed unit rows."""
    rng = np.random.default_rng(0)
    X, ways = rng.normal(size=(2, 8, 30, 4)) * np.array([1e-2, 1, 1, 1e2])
    labels = X[..., 0] + 1e-2 * X[..., 1] > 0

    def slope(X, way, labels):
        return jax.jvp(lambda X: jc.separate(X, labels, best_margin=True).decision(np.eye(4)), (X,), (way,))[1]

    def reference(X, labels):
        rows = unit(X) * np.where(labels, 1, -1)[:, None]
        support = nnls(np.vstack([rows.T, np.ones(30)]), np.eye(5)[-1])[0] > 0
        return unit(np.linalg.lstsq(rows[support], np.ones(support.sum()))[0])

    for found, x, way, y in zip(np.asarray(jax.jit(jax.vmap(slope))(X, ways, labels)), X, ways, labels, strict=True):
        expected = (reference(x + 1e-6 * way, y) - reference(x - 1e-6 * way, y)) / 2e-6
        np.testing.assert_allclose(found * x.std(0), expected * x.std(0), atol=1e-3 * np.abs(x @ expected).max())


def test_the_best_linear_margin_in_closed_form():
    """Unit rows at an angle t have width cos(t/2), and the classifier bisects them."""

    def figures(t):
        X = jnp.array([[-2.0, 0.0], [3 * jnp.cos(t), 3 * jnp.sin(t)]])
        result = jc.separate(X, [False, True], best_margin=True)
        return jnp.append(result.margin, result.decision(jnp.eye(2)))

    value, slope = jax.jit(lambda t: jax.jvp(figures, (t,), (1.0,)))(2.0)
    np.testing.assert_allclose(value, [np.cos(1), np.cos(1), np.sin(1)], atol=1e-6)
    np.testing.assert_allclose(slope, [-np.sin(1) / 2, -np.sin(1) / 2, np.cos(1) / 2], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"X": np.ones(3)}, ValueError, "X: got shape"),
        ({"labels": [0, 1]}, ValueError, "labels: got shape"),
        ({"kernel": "rbf"}, TypeError, r"kernel: got 'rbf', expected Linear\(\)"),
        ({"kernel": RBF}, TypeError, "not an instance"),
        ({"kernel": RBF(np.ones(2))}, ValueError, "kernel.gamma"),
        ({"kernel": lambda x, z: x * z}, TypeError, "expected a real scalar"),
        ({"kernel": "precomputed"}, ValueError, "square Gram matrix"),
        ({"method": InteriorPoint()}, TypeError, r"separate cannot use InteriorPoint.*VonNeumann\(\)"),
        ({"method": Perceptron(), "best_margin": True}, TypeError, "first classifier"),
        ({"block_size": 0}, ValueError, "block_size"),
    ],
)
def test_mistakes_raise(changes, error, words):
    with pytest.raises(error, match=words):
        jc.separate(**{"X": np.ones((3, 2)), "labels": [0, 1, 1]} | changes)
