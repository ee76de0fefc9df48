"""Point sets of the kinds that break solvers, padded to one shape so that one compile serves them all."""

import jax
import numpy as np

SHAPE = (150, 6)


def pad(points, *columns, shape=SHAPE):
    """The points in the corner of an array of NaN rows and zero columns, each column likewise, and the mask."""
    points = np.asarray(points, float)
    count, dimension = points.shape
    padded = np.full(shape, np.nan)
    padded[:count] = np.pad(points, ((0, 0), (0, shape[1] - dimension)))
    rest = [np.pad(np.asarray(column, float), (0, shape[0] - count), constant_values=np.nan) for column in columns]
    return padded, *rest, np.arange(shape[0]) < count


def stack(instances, dtype=np.float64):
    columns = [np.stack(column) for column in zip(*instances, strict=True)]
    return [column if column.dtype == bool else column.astype(dtype) for column in columns]


def awkward_clouds(seed, repeats=6):
    """Normal, cospherical, gridded, repeated, flat, stretched and heavy-tailed points."""
    rng = np.random.default_rng(seed)
    for _ in range(repeats):
        count, dimension = rng.integers(2, SHAPE[0] + 1), rng.integers(1, SHAPE[1] + 1)
        X = rng.normal(size=(count, dimension))
        sphere = X / np.linalg.norm(X, axis=1, keepdims=True)
        yield X
        yield sphere
        yield sphere * (1 + 10.0 ** rng.integers(-14, -4) * rng.random((count, 1)))
        yield rng.integers(-1, 2, X.shape).astype(float)
        yield X[rng.integers(0, min(count, 4), count)]
        yield X[:, :2] @ rng.normal(size=(min(dimension, 2), SHAPE[1]))
        yield X * 10.0 ** rng.uniform(-3, 3, dimension)
        yield rng.standard_cauchy(X.shape)


def check_ball(ball, points, radii, mask, tol):
    """The ball holds everything, and its weights prove that no ball much smaller does."""
    ball = jax.tree.map(np.asarray, ball)
    points, radii, weights = (np.asarray(a, np.longdouble)[mask] for a in (points, radii, ball.weights))
    local = points - np.asarray(ball.center, np.longdouble)
    assert np.max(np.sqrt(np.sum(local**2, 1)) + radii) <= ball.radius
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-5 and not np.any(np.asarray(ball.weights)[~mask])
    weights = weights / weights.sum()
    spread = weights @ np.sum((local - weights @ local) ** 2, 1) - weights @ (radii - weights @ radii) ** 2
    assert max(weights @ radii + np.sqrt(max(spread, 0)), radii.max()) >= ball.radius * (1 - 1.01 * tol)
    assert ball.radius * (1 - 1.01 * tol) <= ball.lower_bound <= ball.radius


def check_slab(result, X, y, mask, tol):
    """The slab is empty, and the weights give two points of the hulls that are hardly further apart."""
    result = jax.tree.map(np.asarray, result)
    X, y, weights = (np.asarray(a, np.longdouble)[mask] for a in (X, y, result.weights))
    w = np.asarray(result.w, np.longdouble)
    assert np.min(y * (X @ w + result.b)) >= 1 - 4 * np.finfo(result.w.dtype).eps
    np.testing.assert_allclose(float(result.margin * np.sqrt(w @ w)), 1, rtol=1e-6)
    first, second = class_means(X, y, weights)
    assert np.sqrt(np.sum((first - second) ** 2)) / 2 <= result.margin / (1 - 1.1 * tol)


def class_means(X, y, weights):
    assert weights.min() >= 0
    return [weights[side] @ X[side] / weights[side].sum() for side in (y > 0, y < 0)]


def check_soft(result, X, y, mask, C, tol):
    """The value is that of (w, b), and the weights are a feasible dual of nearly the same value."""
    result = jax.tree.map(np.asarray, result)
    X, y, weights = (np.asarray(a, np.longdouble)[mask] for a in (X, y, result.weights))
    w = np.asarray(result.w, np.longdouble)
    value = w @ w / 2 + C * np.maximum(1 - y * (X @ w + result.b), 0).sum()
    np.testing.assert_allclose(result.value, float(value), rtol=tol)
    assert weights.min() >= 0 and weights.max() <= C * (1 + 1e-6) and abs(weights @ y) <= tol * weights.sum()
    pull = (weights * y) @ (X - X.mean(0))
    assert weights.sum() - pull @ pull / 2 >= value * (1 - 2 * tol)
