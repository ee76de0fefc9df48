"""The generalised power cone: projections by Moreau's conditions in NumPy, and the barrier by autodiff."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cones

COUNT = 5000
contains, contains_dual = jax.jit(cones.contains), jax.jit(cones.contains_dual)


def weights(rng, count, n):
    alpha = rng.random((count, n)) ** rng.choice([0, 1, 8], (count, 1)) + 1e-4
    return alpha / alpha.sum(1, keepdims=True)


def inside(alpha, v, slack, dual=False):
    """Whether moving each entry by `slack`, in the direction that helps, meets the cone's defining inequality."""
    x, z = np.split(np.asarray(v, np.longdouble), [alpha.shape[1]], 1)
    x = (x + slack) / (alpha if dual else 1)
    return (x >= 0).all(1) & (np.prod(abs(x) ** alpha, 1) >= np.linalg.norm(z, axis=1) - slack)


@pytest.mark.parametrize(("dtype", "n", "m"), [(np.float64, 4, 2), (np.float32, 3, 1), (np.float64, 40, 1)])
def test_a_point_is_its_two_projections_to_rounding_at_any_scale(dtype, n, m):
    rng, info, shape = np.random.default_rng(1), np.finfo(dtype), (COUNT, n + m)
    alpha, spread = weights(rng, COUNT, n), rng.choice([0, 1, 5, 1.5 * info.precision], (COUNT, 1))
    v = rng.normal(size=shape) * 10.0 ** (-spread * rng.random(shape)) * (rng.random(shape) > 0.2 / n)
    # A third lie just outside the cone or its polar.
    for rows, scale in (slice(0, None, 6), 1), (slice(1, None, 6), -alpha[1::6]):
        x, z = abs(v[rows, :n]), rng.normal(size=v[rows, n:].shape)
        norm = np.prod(x ** alpha[rows], 1) * (1 + info.eps ** rng.random(len(x)))
        v[rows] = np.hstack([scale * x, z * (norm / np.linalg.norm(z, axis=1))[:, None]])
    v[-1] = 0
    v = (v * float(info.max) ** rng.uniform(-0.4, 0.9, (COUNT, 1))).astype(dtype)
    cone, size = jc.GeneralizedPower(alpha), np.abs(v).max(1).astype(float) + info.tiny
    s, y = jax.jit(lambda v: (cones.project(cone, v), cones.project_dual(cone, -v)))(v)
    assert s.dtype == y.dtype == dtype
    s, y, v = (np.asarray(part, float) / size[:, None] for part in (s, y, v))
    assert np.abs(s - y - v).max() < 40 * info.eps and np.abs(np.sum(s * y, 1)).max() < 40 * info.eps
    assert inside(alpha, s, 40 * info.eps).all() and inside(alpha, y, 40 * info.eps, dual=True).all()
    assert contains(cone, s, 100 * info.eps) and contains_dual(cone, y, 100 * info.eps)


def test_membership_is_that_of_the_definition():
    rng = np.random.default_rng(2)
    alpha, v = weights(rng, COUNT, 3), rng.normal(size=(COUNT, 5)) + np.array([1, 1, 1, 0, 0])
    v *= rng.random(v.shape) > 0.1
    for test, dual in (contains, False), (contains_dual, True):
        np.testing.assert_array_equal(jax.vmap(test)(jc.GeneralizedPower(alpha), v), inside(alpha, v, 0, dual))
    # The two zeros have to rise together, to 1e-20.
    cone, v = jc.GeneralizedPower([0.025, 0.025, 0.95]), np.array([0, 0, 1, 0.1])
    assert contains(cone, v, 1.1e-20) and not contains(cone, v, 0.9e-20)


def test_projections_have_two_derivatives_also_in_alpha_and_at_zeros():
    rng = np.random.default_rng(3)
    v, dv, dalpha = rng.normal(size=(200, 5)), rng.normal(size=(200, 5)), rng.normal(size=(200, 3)) / 50
    v[:20, 0], v[20:30, 3:], v[20:30, :3] = 0, 0, abs(v[20:30, :3]) * np.repeat([1, -1], 5)[:, None]
    alpha = rng.dirichlet([9, 9, 9], 200)

    def path(t):
        return cones.project(jc.GeneralizedPower(alpha + t * (dalpha - dalpha.mean(1, keepdims=True))), v + t * dv)

    def first(t):
        return jax.jvp(path, (t,), (1.0,))

    both, h = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,))), 1e-6
    for ahead, behind, slope in zip(both(h)[0], both(-h)[0], both(0.0)[1], strict=True):
        np.testing.assert_allclose(slope, (ahead - behind) / (2 * h), rtol=1e-5, atol=1e-6)
    gradient = jax.jit(jax.grad(lambda t: jnp.vdot(path(t), dv)))(0.0)
    np.testing.assert_allclose(gradient, np.vdot(both(0.0)[1][0], dv))


def test_one_weight_gives_the_second_order_cone_and_two_the_power_cone():
    v = np.random.default_rng(4).normal(size=(500, 3))
    ours = [jc.GeneralizedPower([1.0]), jc.GeneralizedPower([0.3, 0.7])]
    got, expected = (jax.jit(cones.project)(cone, [v, v]) for cone in (ours, [jc.SecondOrder(), jc.Power(0.3)]))
    np.testing.assert_allclose(got, expected, atol=1e-13)


def test_the_scaling_and_the_step_are_those_of_the_barrier():
    rng, alpha = np.random.default_rng(5), np.array([0.1, 0.2, 0.7])
    cone, stack = jc.GeneralizedPower(alpha), np.tile(alpha, (50, 1))
    x, z = np.exp(rng.normal(size=(2, 50, 3))), rng.uniform(-0.7, 0.7, (2, 50, 2))
    s, y = np.concatenate([x, z * np.prod(x**alpha, -1, keepdims=True)], -1)
    y, change = y * np.append(alpha, [1, 1]), 5 * rng.normal(size=s.shape)

    def barrier(v):
        return -jnp.log(jnp.prod(v[:3] ** (2 * alpha)) - v[3:] @ v[3:]) - (1 - alpha) @ jnp.log(v[:3])

    @jax.jit
    @jax.vmap
    def errors(s, y, change):
        R, W, shadow = cone.hessian_factor(s), cone.scaling(s, y), cone.shadow(s)
        found = cone.barrier(s), -shadow, R.T @ R, W.apply(s), W.transpose(W.point), cone.unscale(s, y, W, W.point)
        expected = barrier(s), jax.grad(barrier)(s), jax.hessian(barrier)(s), W.point, y, s
        conjugate = W.image.conjugate().point
        pairs = zip((*found, cone.shadow(conjugate)), (*expected, y), strict=True)
        return [abs(a - b).max() / abs(b).max() for a, b in pairs], cone.reach(W, W.apply(change), 0 * y)

    found, reach = errors(s, y, change)
    assert np.max(found) < 1e-10 and inside(stack, s + change / reach, 0).all()
    assert not inside(stack, s + 1.0001 * change / reach, 0)[reach[:, 0] > 0.51].any()


@pytest.mark.parametrize(
    ("alpha", "shape", "message"),
    [
        ([0.5, 0.6], (3,), "sum to 1.1, expected a sum of 1"),
        ([1.5, -0.5], (3,), "got -0.5, expected positive weights"),
        ([1.0, 0.0], (3,), "got 0.0, expected positive weights"),
        ([np.nan, 0.5], (3,), "got nan"),
        (0.5, (3,), r"cone.alpha: got shape \(\), expected a vector"),
        ([], (3,), r"cone.alpha: got shape \(0,\), expected a vector"),
        (np.full((3, 2), 0.5), (2, 3), r"one for each cone of the stack \(2,\)"),
        ([0.5, 0.5], (2,), r"expected \(..., 3 or more\)"),
    ],
)
def test_weights_that_are_not_allowed_raise(alpha, shape, message):
    with pytest.raises(ValueError, match=message):
        cones.project(jc.GeneralizedPower(alpha), np.ones(shape))


def test_a_cone_is_pickled_and_equals_another_by_its_weights():
    cone = jc.GeneralizedPower([0.25, 0.75])
    assert {pickle.loads(pickle.dumps(cone))} == {jc.GeneralizedPower(np.array([0.25, 0.75]))}
    assert cone not in (jc.GeneralizedPower([0.75, 0.25]), jc.Power([0.25, 0.75]))
