import csv

import jax
import numpy as np
import pytest

import jaxcone as jc
from tests.balls.cases import awkward_clouds, check_ball, pad, stack
from tests.common import each

single = jax.jit(lambda points, radii, mask: jc.enclosing_ball(points, radii, mask=mask))


def balls(*instances):
    return jax.device_get([single(*pad(points, np.broadcast_to(radii, len(points)))) for points, radii in instances])


def test_the_miniball_files(data):
    with (data / "miniball" / "index.csv").open() as index:
        rows = list(csv.DictReader(index))
    assert len(rows) == 9
    for row in rows:
        points = np.loadtxt(data / "miniball" / row["file"], skiprows=1, comments="//")
        points, mask = pad(points, shape=(13824, 10) if points.shape[1] <= 10 else points.shape)
        ball = jax.device_get(jc.enclosing_ball(points, mask=mask))
        assert ball.ok, row["name"]
        np.testing.assert_allclose(ball.radius**2, float(row["expected_value"]), rtol=1e-7)
        check_ball(ball, points, np.zeros(len(points)), mask, 1e-8)


def test_closed_forms():
    square = [[x, y, 0] for x in (1, -1) for y in (1, -1)]
    cases = [
        ((square * 2, 0), [0, 0], 2**0.5),
        (([[3, 4]], 0), [3, 4], 0),
        (([[3, 4]] * 5, 0), [3, 4], 0),
        (([[3, 4]] * 3, [1, 2, 0]), [3, 4], 2),
        (([[0, 0], [4, 0]], [1, 2]), [2.5, 0], 3.5),
        (([[0, 0], [1, 0], [0, 2]], [5, 1, 3]), [0, 0], 5),
        (([[0, 0], [1, 0]], [1, 1e-6]), [5e-7, 0], 1 + 5e-7),
        (([[0, 0], [2, 0], [1, 0.1]], 1e6), [1, 0], 1e6 + 1),
    ]
    for ball, (_, center, radius) in zip(balls(*(case[0] for case in cases)), cases, strict=True):
        assert ball.ok
        np.testing.assert_allclose(ball.center[:2], center, atol=1e-8)
        np.testing.assert_allclose(ball.radius, radius, rtol=1e-8)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e6)])
def test_scale_and_offset_cost_no_accuracy(scale, offset):
    points = np.random.default_rng(0).normal(size=(150, 6))
    plain, moved = balls((points, 0), (scale * points + offset, 0))
    assert moved.ok
    np.testing.assert_allclose(moved.radius, scale * plain.radius, rtol=1e-8)


def test_a_centre_that_the_precision_cannot_hold_is_inaccurate():
    (ball,) = balls(([[2.0**52], [2.0**52 + 1]], 0))
    assert ball.status == jc.Status.INACCURATE
    assert ball.lower_bound <= 0.5 and ball.radius >= 1


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_awkward_clouds_are_solved_with_proof(dtype, tol):
    rng = np.random.default_rng(1)
    instances = [pad(X, size * rng.random(len(X))) for X in awkward_clouds(0, 12) for size in (0, 0.1, 5)]
    arguments = stack(instances, dtype)
    with jax.numpy_dtype_promotion("strict" if dtype == np.float32 else "standard"):
        result = jax.vmap(single)(*arguments)
    assert result.center.dtype == result.radius.dtype == result.weights.dtype == dtype
    assert np.all(result.ok)
    for ball, *instance in zip(each(result), *arguments, strict=True):
        check_ball(ball, *instance, tol)


def test_more_dimensions_than_points():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 40)))[0]
    ball = jax.device_get(jc.enclosing_ball(rotation.T, history=4))
    assert ball.ok
    np.testing.assert_allclose(ball.radius**2, 1 - 1 / 40, rtol=1e-12)
    np.testing.assert_allclose(ball.weights, 1 / 40, rtol=1e-10)
    assert ball.history["upper"][ball.steps] == ball.radius


def test_bad_values_are_invalid_input():
    line = [[0, 0], [1, 0]]
    results = balls(([[0, np.nan], [1, 0]], 0), ([[np.inf, 0], [1, 0]], 0), (line, [1, -1]), (line, [1, np.nan]))
    points, radii, mask = pad(line, [0, 0])
    for ball in [*results, single(points, radii, mask & False)]:
        assert ball.status == jc.Status.INVALID_INPUT and ball.steps == 0
        assert np.isnan(ball.radius) and not np.any(ball.center) and not np.any(ball.weights)
        with pytest.raises(jc.SolveError, match="negative"):
            ball.raise_if_failed()


@pytest.mark.parametrize(
    ("arguments", "keywords", "error", "message"),
    [
        ((np.zeros((0, 3)),), {}, ValueError, "points: .* at least one point"),
        ((np.zeros(3),), {}, ValueError, r"points: got shape \(3,\)"),
        ((np.zeros((3, 2)), np.zeros(2)), {}, ValueError, r"radii: got shape \(2,\), expected \(3,\)"),
        ((np.zeros((3, 2)),), {"mask": np.ones(3)}, TypeError, "mask: .* booleans"),
        ((np.zeros((3, 2)),), {"method": jc.methods.Perceptron()}, TypeError, "WorkingSet.*MultiplicativeWeights"),
    ],
)
def test_mistakes_raise(arguments, keywords, error, message):
    with pytest.raises(error, match=message):
        jc.enclosing_ball(*arguments, **keywords)


def test_a_large_cloud_is_not_copied():
    points = jax.ShapeDtypeStruct((2**20, 64), np.float64)
    memory = jax.jit(jc.enclosing_ball).lower(points).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < points.size * 8 / 4
