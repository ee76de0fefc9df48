import csv

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcone as jc
from tests.balls.cases import awkward_clouds, check_slab, check_soft, class_means, pad, stack
from tests.common import each

single = jax.jit(lambda X, labels, mask, C: jc.svm(X, labels, C, mask=mask))
TRIANGLE = [[0, 0], [2, 0], [0, 2]]


def fit(X, labels, C=np.inf):
    return jax.device_get(single(*pad(X, labels, shape=(569, 30)), np.float64(C)))


def check_overlap(result, X, y, tol):
    assert result.status == jc.Status.INFEASIBLE and not np.any(result.w) and result.value == np.inf
    for mean in class_means(X, y, np.asarray(result.weights)[: len(X)]):
        np.testing.assert_allclose(mean, result.common_point[: X.shape[1]], rtol=0, atol=tol * np.abs(X).max())


def test_the_libsvm_files(data):
    datasets = pytest.importorskip("sklearn.datasets")
    with (data / "svm" / "index.csv").open() as index:
        rows = list(csv.DictReader(index))
    assert len(rows) == 4
    for row in rows:
        X, y = datasets.load_svmlight_file(data / "svm" / row["file"])
        X = X.toarray()
        hard, soft = fit(X, y), fit(X, y, 1)
        assert soft.ok
        np.testing.assert_allclose(soft.value, float(row["soft_margin_C1_value"]), rtol=2e-8)
        if row["linearly_separable"] == "yes":
            assert hard.ok
            np.testing.assert_allclose(hard.margin, float(row["margin"]), rtol=2e-8)
            check_slab(hard, *pad(X, y, shape=(569, 30)), 1e-8)
        else:
            check_overlap(hard, X, y, 1e-14)


def test_a_true_hard_margin():
    result = fit(TRIANGLE, [-1, 1, 1])
    assert result.ok
    np.testing.assert_allclose([*result.w[:2], result.b, result.margin], [1, 1, -1, 0.5**0.5], rtol=1e-13)
    np.testing.assert_allclose(result.weights[:3], [1, 0.5, 0.5], rtol=1e-13)
    np.testing.assert_allclose(result.decision(np.pad(TRIANGLE, ((0, 0), (0, 28)))), [-1, 1, 1], rtol=1e-13)


@pytest.mark.parametrize("C", [0.1, 10, 1e10, 1e20])
def test_the_soft_margin_of_two_points(C):
    result = fit([[-1], [1]], [0, 1], C)
    assert result.ok
    np.testing.assert_allclose(result.w[0], min(2 * C, 1), rtol=1e-7)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_awkward_clouds_get_a_status_with_proof(dtype, tol):
    rng, instances = np.random.default_rng(2), []
    for X in awkward_clouds(3, 8):
        heights = X @ rng.normal(size=X.shape[1])
        for y in (heights > np.median(heights), rng.random(len(X)) < 0.5):
            if y.any() and not y.all():
                instances += [(*pad(X, 2.0 * y - 1), np.array(C)) for C in (np.inf, 10.0 ** rng.integers(-2, 3))]
    arguments = stack(instances, dtype)
    with jax.numpy_dtype_promotion("strict" if dtype == np.float32 else "standard"):
        results = jax.vmap(single)(*arguments)
    assert results.w.dtype == results.value.dtype == dtype
    inaccurate = 0
    for result, X, y, mask, C in zip(each(results), *arguments, strict=True):
        if result.status == jc.Status.INFEASIBLE:
            X, y = X[mask].astype(float), y[mask]
            check_overlap(result, X, y, 100 * np.finfo(dtype).eps)
            rows = -y[:, None] * np.c_[X, np.ones(len(X))]
            peer = linprog(np.zeros(rows.shape[1]), rows, -np.ones(len(X)), bounds=(-1e4, 1e4))
            assert np.inf == C and peer.status == 2
        elif result.status == jc.Status.SOLVED:
            check_slab(result, X, y, mask, tol) if np.isinf(C) else check_soft(result, X, y, mask, C, tol)
        else:
            assert result.status == jc.Status.INACCURATE
            assert np.inf > C or result.margin <= result.margin_bound
            # No b near 1 places a slab of width 1e-12 to eight digits.
            inaccurate += result.margin_bound > 1e-7
    # Some of these slabs are thinner than float32 can measure to 1e-4.
    assert inaccurate <= (0 if dtype == np.float64 else len(instances) // 50)


def test_a_large_penalty_on_skewed_features_has_the_value_that_it_reports():
    """With more dimensions than points the classes are separable, and C magnifies any rounding of a margin."""
    rng = np.random.default_rng(0)
    X, y = np.float32(np.exp(2 * rng.normal(size=(300, 30, 60)))), np.where(np.arange(30) < 15, 1, -1)
    results = jax.device_get(jax.jit(jax.vmap(lambda X: jc.svm(X, y, 1e6)))(X))
    w = results.w.astype(float)
    margins = y * (np.einsum("bnd,bd->bn", X.astype(float), w) + results.b[:, None])
    values = np.sum(w**2, 1) / 2 + 1e6 * np.maximum(1 - margins, 0).sum(1)
    assert results.ok.mean() > 0.75
    np.testing.assert_allclose(results.value[results.ok], values[results.ok], rtol=1e-4)


def test_labels_as_people_have_them():
    X = np.random.default_rng(0).normal(size=(12, 40))
    positive = np.arange(12) % 3 == 0
    results = [jc.svm(X, labels) for labels in (positive, positive.astype(int), 2.0 * positive - 1, list(1 + positive))]
    for result in results:
        np.testing.assert_array_equal(result.w, results[0].w)
    check_slab(results[0], X, 2.0 * positive - 1, np.ones(12, bool), 1e-8)
    # With more dimensions than points, a large C gives the hard margin.
    np.testing.assert_allclose(jc.svm(X, positive, 1e3).w, results[0].w, atol=1e-8)


@pytest.mark.parametrize(
    ("X", "labels", "C"),
    [
        *((TRIANGLE, labels, C) for labels in ([1, 1, 1], [0, 1, 2], [0, 1, np.nan]) for C in (1, np.inf)),
        *(([[0, np.nan], [2, 0], [0, 2]], [0, 1, 1], C) for C in (1, np.inf)),
        *((TRIANGLE, [0, 1, 1], C) for C in (0, -1, np.nan, -np.inf)),
    ],
)
def test_bad_values_are_invalid_input(X, labels, C):
    result = fit(X, labels, C)
    assert result.status == jc.Status.INVALID_INPUT and result.steps == 0
    assert np.isnan(result.margin) and not np.any(result.w) and result.b == 0 and not np.any(result.weights)


def test_mistakes_raise():
    with pytest.raises(ValueError, match=r"labels: got shape \(2,\), expected \(3,\)"):
        jc.svm(TRIANGLE, [0, 1])
    with pytest.raises(TypeError, match="only with C=inf"):
        jc.svm(TRIANGLE, [0, 1, 1], 1.0, method=jc.methods.MultiplicativeWeights())
    with pytest.raises(ValueError, match="the dimension of P"):
        jc.polytope_distance(TRIANGLE, [[1, 2, 3]])
    with pytest.raises(TypeError, match=r"mask: .* a pair"):
        jc.polytope_distance(TRIANGLE, TRIANGLE, mask=np.ones(3, bool))


def test_polytope_distance():
    square = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
    shifts = np.array([[3, 0.5], [4, 5], [0.5, 0.5], [1, 0.25], [1 + 1e-11, 0], [np.nan, 0], [-5, 0]])
    masks = np.ones((7, 4), bool)
    masks[6, 1:] = False
    call = jax.vmap(lambda shift, mask: jc.polytope_distance(square + shift[None], square, mask=(mask, None)))
    results = jax.device_get(jax.jit(call)(shifts, masks))
    assert list(results.status) == [jc.Status.SOLVED] * 5 + [jc.Status.INVALID_INPUT, jc.Status.SOLVED]
    expected = [2, 5, 0, 0, (1 + 1e-11) - 1, np.nan, 5]
    np.testing.assert_allclose(results.distance, expected, rtol=1e-8)
    np.testing.assert_allclose(results.lower_bound, expected, rtol=1e-8)
    np.testing.assert_allclose(results.direction[:3], [[1, 0], [0.6, 0.8], [0, 0]], atol=1e-14)
    for result, shift in zip(each(results)[:5], shifts, strict=False):
        np.testing.assert_allclose(result.weights[0] @ (square + shift), result.nearest[0], atol=1e-14)
        np.testing.assert_allclose(result.weights[1] @ square, result.nearest[1], atol=1e-14)


@pytest.mark.parametrize(
    "method",
    [
        jc.methods.WorkingSet(size=8),
        jc.methods.WorkingSet(fallback=False),
        jc.methods.WorkingSet(jc.methods.MultiplicativeWeights()),
    ],
)
def test_a_soft_margin_refuses_a_setting_that_it_would_ignore(method):
    with pytest.raises(TypeError, match="only with C=inf"):
        jc.svm(np.eye(2), [0, 1], 1.0, method=method)


def test_a_soft_margin_refines_as_often_as_it_is_told():
    X = np.random.default_rng(0).normal(size=(40, 3))
    unrefined = jc.methods.InteriorPoint(refinement_passes=0)
    plain, wrapped, default = (
        jc.svm(X, X[:, 0] > 0, 1.0, method=method).w for method in (unrefined, jc.methods.WorkingSet(unrefined), None)
    )
    assert np.array_equal(plain, wrapped) and not np.array_equal(plain, default)
    X, labels, mask = pad(np.eye(2), [0, 1], shape=X.shape)
    np.testing.assert_allclose(jc.svm(X, labels > 0, 2.0, mask=mask, method=unrefined).w, [-1, 1, 0], atol=1e-6)
