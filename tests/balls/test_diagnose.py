"""`diagnose` on balls, slabs and margins, against differences of the answers in float64."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

COUNT, STEP = 12, 1e-5
SIGNS = np.tile([1.0, -1.0], 4)
MASK = np.arange(8) < 7


def ball(X, _):
    result = jc.enclosing_ball(X, mask=MASK)
    return result.center, jc.diagnose(X, result, mask=MASK)


def distance(X, _):
    hulls, mask = (X[::2], X[1::2]), (None, MASK[1::2])
    result = jc.polytope_distance(*hulls, mask=mask)
    return result.direction, jc.diagnose(hulls, result, mask=mask)


def classifier(X, C):
    options = {"C": C, "mask": MASK, "tol": 1e-13 if X.dtype == np.float64 else None}
    result = jc.svm(X, SIGNS, **options)
    return jnp.append(result.w, result.b), jc.diagnose((X, SIGNS), result, **options)


def margin(X, _):
    A = SIGNS.astype(X.dtype)[:, None] * X
    result = jc.max_margin(A, mask=MASK)
    return result.x, jc.diagnose(A, result, mask=MASK)


def instances(call):
    """Points in general position, then two ties, turned so that they hold only to rounding, and then a NaN."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(COUNT + 3, 8, 2))
    C = np.where(np.arange(len(X)) % 2, np.inf, 0.7)
    if call is ball:
        angles = np.array([[0.1, 1.9, 3.5, 5.0], [0.0, np.pi, 1.0, 1.0]])
        X[COUNT:-1] *= 0.1
        X[COUNT:-1, :4] = np.stack([np.cos(angles), np.sin(angles)], -1)
        X[COUNT + 1, 3] = 0
    else:
        X[..., 0] = SIGNS * (0.3 + np.abs(X[..., 0]))
        X[COUNT:-1, :, 0] += 2 * SIGNS
        X[COUNT:-1, :4] = [[1, -1], [-1, -0.5], [1, 0.7], [-1, 1.5]]
    X[COUNT:-1] = X[COUNT:-1] @ np.array([[0.8, 0.6], [-0.6, 0.8]])
    X[-1, 0, 0] = X[:, -1] = np.nan
    return X, C, rng.normal(size=X.shape)


@functools.cache
def differentiated(call):
    """A batch's answers, their slopes along a direction, and their diagnoses."""
    return jax.jit(jax.vmap(lambda X, C, dX: jax.jvp(lambda X: call(X, C), (X,), (dX,), has_aux=True)))


@pytest.mark.parametrize("call", [ball, distance, classifier, margin])
def test_good_derivatives_pass_and_ties_and_failures_do_not(call):
    X, C, direction = instances(call)
    run = differentiated(call)
    behind, here, ahead = (np.asarray(run(X + t * direction, C, direction)[0]) for t in (-STEP, 0, STEP))
    central, kink = (ahead - behind) / (2 * STEP), np.abs(ahead - 2 * here + behind).max(1) / STEP > 1e-2
    assert kink[COUNT:-1].any()
    # A distance is judged by the code of a hard margin, which float32 tests.
    for dtype in [np.float64] if call is distance else [np.float64, np.float32]:
        _, slopes, found = jax.device_get(run(*(array.astype(dtype) for array in (X, C, direction))))
        passed = ~found.doubtful
        assert found.margin.dtype == dtype and np.isnan(found.margin[-1])
        assert not passed[COUNT:].any() and not passed[kink].any() and passed.sum() >= COUNT - 2
        np.testing.assert_allclose(slopes[passed], central[passed], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("ratio", "least"), [(1e3, COUNT - 2), (1e4, 0), (1e5, 0)])
def test_uneven_features_in_float32_have_a_right_derivative_or_are_doubted(ratio, least):
    X, C, direction = instances(classifier)
    run, X, direction = differentiated(classifier), X * [[[1, ratio]]], direction * [[[1, ratio]]]
    behind, ahead = (np.asarray(run(X + t * direction, C, direction)[0]) for t in (-STEP, STEP))
    _, slopes, found = jax.device_get(run(*map(np.float32, (X, C, direction))))
    passed = ~found.doubtful
    assert passed.sum() >= least
    np.testing.assert_allclose(slopes[passed], ((ahead - behind) / (2 * STEP))[passed], atol=2e-3, rtol=2e-3)


def test_a_ball_of_balls_and_a_result_of_other_data():
    """In turn: two balls on the sphere, one that holds the rest, that one touched from inside, and other radii."""
    points = np.array([[0.0, 0.0], [4.0, 0.0], [2.0, 0.0]])
    solved = np.array([[1.0, 2.0, 0.5], [9.0, 1.0, 1.0], [5.0, 1.0, 1.0], [1.0, 2.0, 0.5]])
    told = np.vstack([solved[:3], [2.0, 1.0, 0.5]])

    @jax.jit
    @jax.vmap
    def doubtful(points, solved, told):
        return jc.diagnose(points, jc.enclosing_ball(points, solved), radii=told).doubtful

    for unit in (1e-20, 1.0, 1e20):
        assert doubtful(unit * np.stack([points] * 4), unit * solved, unit * told).tolist() == [0, 0, 1, 1]


def test_the_best_margin_of_a_kernel():
    """A repeated point of the support is a tie, and a result with another margin is not the widest."""
    X = np.array([[[1.0, 0.2], [-0.1, -1.0], [1.5, 1.0]], [[1.0, 0.2], [-0.1, -1.0], [1.0, 0.2]]])[[0, 1, 0]]

    def doubtful(X, share, kernel):
        result = jc.separate(X, [1, 0, 1], kernel, best_margin=True)
        result = dataclasses.replace(result, margin=share * result.margin)
        return jc.diagnose((X, [1, 0, 1]), result, kernel=kernel).doubtful

    found = jax.jit(jax.vmap(doubtful, (0, 0, None)))(X, np.array([1, 1, 0.9]), jc.kernels.RBF(0.5))
    assert found.tolist() == [False, True, True]
    # The linear kernel is judged by the code of `max_margin`.
    assert jax.eval_shape(doubtful, X[0], 1.0, None).dtype == bool


def test_mistakes_raise():
    X = np.zeros((8, 2))
    circle, slab = jax.eval_shape(lambda X: (jc.enclosing_ball(X), jc.svm(X, SIGNS)), X)
    with pytest.raises(TypeError, match="C: got a value, expected None for a result of enclosing_ball"):
        jc.diagnose(X, circle, C=1.0)
    with pytest.raises(TypeError, match=r"expected the pair \(X, labels\) that svm"):
        jc.diagnose(X, slab)
    with pytest.raises(ValueError, match=r"result.center: got shape \(2,\), expected \(3,\)"):
        jc.diagnose(np.zeros((8, 3)), circle)
