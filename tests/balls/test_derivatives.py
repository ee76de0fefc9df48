import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

import jaxcone as jc
from tests.balls.cases import pad


def compiled(function):
    """For arguments and directions: the outputs at t, their slope in t, and the gradient of their sum times cos(i)."""

    @jax.jit
    def run(t, arguments, directions, *constants):
        def along(t):
            moved = jax.tree.map(lambda a, d: a + t * d, arguments, directions)
            return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(function(*moved, *constants))])

        value, linear = jax.linearize(along, t)
        return value, linear(1.0), jax.linear_transpose(linear, t)(jnp.cos(jnp.arange(value.size, dtype=float)))[0]

    return lambda *arguments: jax.device_get(run(*arguments))


def check_slopes(run, *arguments, step=1e-5, tolerance=1e-6):
    _, forward, reverse = run(0.0, *arguments)
    differences = (run(step, *arguments)[0] - run(-step, *arguments)[0]) / (2 * step)
    np.testing.assert_allclose(forward, differences, atol=tolerance * max(1, np.abs(differences).max()))
    np.testing.assert_allclose(reverse, forward @ np.cos(np.arange(forward.size)), rtol=1e-8, atol=1e-10)


def test_balls():
    def ball(points, radii, mask):
        result = jc.enclosing_ball(points, radii, mask=mask, tol=1e-13)
        return result.center, result.radius, result.weights

    run, rng = compiled(ball), np.random.default_rng(0)
    directions = rng.normal(size=(150, 6)), rng.random(150)
    cloud = rng.normal(size=(140, 6))
    for instance in (pad(cloud, rng.random(140)), pad(cloud, np.r_[20, np.ones(139)]), pad([[3, 4]], [1])):
        check_slopes(run, instance[:2], directions, instance[2])

    # Repeated, cocircular and flat points follow a shift and a stretch, which keep them so.
    square, radii, mask = pad([[x, y] for x in (1, -1) for y in (1, -1)] * 2, np.zeros(8))
    _, forward, reverse = run(0.0, (square, radii), (np.nan_to_num(square) + 1, np.zeros(150)), mask)
    np.testing.assert_allclose(forward[:7], [1, 1, 1, 1, 1, 1, 2**0.5], rtol=1e-12)
    assert np.isfinite(reverse)

    square[0, 0] = np.nan
    _, forward, reverse = run(0.0, (square, radii), directions, mask)
    assert not np.any(forward) and reverse == 0


def test_hard_and_soft_margins():
    def classifier(X, C, y, mask):
        result = jc.svm(X, y, C, mask=mask, tol=1e-11)
        return result.w, result.b, result.margin, result.value, result.weights

    run, rng = compiled(classifier), np.random.default_rng(1)
    X = rng.normal(size=(100, 6)) + 3
    y, direction = np.sign(X[:, 0] - 3), rng.normal(size=(150, 6))
    apart, noisy = pad(X + np.outer(y, 0.3 * np.eye(6)[0]), y), pad(X, np.sign(X[:, 0] - 3 + rng.normal(size=100)))
    for (points, *rest), C in ((apart, np.inf), (noisy, 0.5), (apart, 1e4)):
        check_slopes(run, (points, C), (direction, 1.0), *rest, step=1e-4, tolerance=1e-4)
    _, forward, reverse = run(0.0, (noisy[0], np.inf), (direction, 1.0), *noisy[1:])
    assert not np.any(forward) and reverse == 0

    # No point is on this margin, and w = 2C.
    points, *rest = pad([[-1], [1]], [0, 1])
    np.testing.assert_allclose(run(0.0, (points, 0.1), (0 * direction, 1.0), *rest)[1][0], 2, rtol=1e-8)


def test_a_small_penalty_on_a_rare_class():
    """While the whole rare class is inside the margin and the rest is balanced against it, w is proportional to C."""
    rng = np.random.default_rng(2)
    X = np.float32(rng.normal(size=(24, 60, 3)) * 10.0 ** rng.uniform(-1.5, 0.5, (24, 1, 3)))
    y = np.arange(60) < 6
    X[:, y] += 2 * X.std(1, keepdims=True)

    def slope(X):
        return jax.jvp(lambda C: jc.svm(X, y, C).w, (np.float32(1e-5),), (np.float32(1),))[1]

    for points, found in zip(X.astype(float), np.asarray(jax.jit(jax.vmap(slope))(X)), strict=True):
        # The limit of w/C is the shortest vector from a sum of six of the other points to that of the rare ones.
        others, target = points[~y], points[y].sum(0)
        rows = np.c_[others, np.full(54, 1e4)].T
        shares = lsq_linear(rows, np.append(target, 6e4), (0, 1), method="bvls", tol=1e-14, max_iter=1000).x
        np.testing.assert_allclose(found, target - shares @ others, atol=1e-3 * np.linalg.norm(target))


def test_second_derivatives_of_a_distance_in_a_batch_with_a_failure():
    def distance(t, height):
        """From (t, height) to the segment between (−1, 0) and (0, 0)."""
        result = jc.polytope_distance(jnp.stack([t, height])[None], [[-1, 0], [0, 0]])
        return result.distance + result.nearest[1][0] + result.direction[0]

    def expected(t, height):
        return jnp.where(t > 0, jnp.hypot(t, height) + t / jnp.hypot(t, height), height + t)

    def slopes(function, *arguments):
        return jax.jit(jax.vmap(lambda t, h: jax.jvp(lambda t: jax.grad(function)(t, h), (t,), (1.0,))))(*arguments)

    t, heights = np.array([3, -0.5, -0.5, 1]), np.array([4, 2, 0, np.nan])
    found = np.array(slopes(distance, t, heights))
    np.testing.assert_allclose(found[:, :2], slopes(expected, t[:2], heights[:2]), atol=1e-12)
    assert not np.any(found[:, 2:])


def test_an_inexact_method_has_the_exact_derivative():
    points = np.float32([[0, 0], [6, 8], [3, 3]])
    method = jc.methods.MultiplicativeWeights()
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(lambda points: jc.enclosing_ball(points, method=method).radius))(points)
    assert gradient.dtype == np.float32
    np.testing.assert_allclose(gradient, [[-0.3, -0.4], [0.3, 0.4], [0, 0]], atol=1e-6)
