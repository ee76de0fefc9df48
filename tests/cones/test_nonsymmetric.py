"""The exponential and power cones: projections by Moreau's conditions in NumPy, and the barrier by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcone as jc
from jaxcone import cones
from jaxcone.interop.optax import keep_in_cone
from tests.cones.reference import as_in_a_solve

COUNT = 20000
ALPHA = np.random.default_rng(0).choice([1e-3, 0.05, 0.3, 0.5, 0.51, 0.8, 0.999], COUNT)
BOTH = pytest.mark.parametrize("kind", ["exponential", "power"])
contains, contains_dual = jax.jit(cones.contains), jax.jit(cones.contains_dual)


def cone_of(kind, count=COUNT):
    return jc.Exponential() if kind == "exponential" else jc.Power(ALPHA[:count])


def inside(kind, x, slack, dual=False):
    """Whether moving each entry by `slack`, in the direction that helps, meets the cone's defining inequality."""
    a, b, c = np.asarray(x, np.longdouble).T
    with np.errstate(all="ignore"):
        if kind == "power":
            a, b = (a + slack) / (ALPHA if dual else 1), (b + slack) / (1 - ALPHA if dual else 1)
            return (a >= 0) & (b >= 0) & (a**ALPHA * b ** (1 - ALPHA) >= np.abs(c) - slack)
        a, b = (a - b, -a) if dual else (a, b)
        tries = [np.maximum(b + shift, slack / 1e6) for shift in (-slack, 0, slack)]
        return (b >= -slack) & np.any([y * np.exp((a - slack) / y) <= c + slack for y in tries], 0)


@BOTH
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_point_is_its_two_projections_to_rounding_at_any_scale(kind, dtype):
    rng, info = np.random.default_rng(1), np.finfo(dtype)
    spread = rng.choice([0, 1, 5, 1.5 * info.precision], (COUNT, 1))
    v = rng.normal(size=(COUNT, 3)) * 10.0 ** (-spread * rng.random((COUNT, 3))) * (rng.random((COUNT, 3)) > 0.05)
    v = (v * float(info.max) ** rng.uniform(-0.4, 0.9, (COUNT, 1))).astype(dtype)
    cone, size = cone_of(kind), np.abs(v).max(1).astype(float) + info.tiny
    s, y = cones.project(cone, v), cones.project_dual(cone, -v)
    assert s.dtype == y.dtype == dtype
    s, y, v = (np.asarray(part, float) / size[:, None] for part in (s, y, v))
    assert np.abs(s - y - v).max() < 40 * info.eps and np.abs(np.sum(s * y, 1)).max() < 40 * info.eps
    assert inside(kind, s, 40 * info.eps).all() and inside(kind, y, 40 * info.eps, dual=True).all()
    assert contains(cone, s, 100 * info.eps) and contains_dual(cone, y, 100 * info.eps)


@BOTH
def test_membership_is_that_of_the_definition(kind):
    x, cone = np.random.default_rng(2).normal(size=(COUNT, 3)), cone_of(kind)
    for test, dual in (contains, False), (contains_dual, True):
        np.testing.assert_array_equal(jax.vmap(test)(cone, x), inside(kind, x, 1e-300, dual))


@BOTH
def test_projections_have_two_derivatives_also_in_alpha_and_under_scan(kind):
    rng = np.random.default_rng(3)
    v, dv, dalpha = rng.normal(size=(300, 3)), rng.normal(size=(300, 3)), rng.normal(size=300) / 10
    alpha = rng.uniform(0.2, 0.8, 300)

    def path(t):
        cone = jc.Exponential() if kind == "exponential" else jc.Power(alpha + t * dalpha)
        return jax.lax.scan(lambda _, x: (None, cones.project(cone, x)), None, (v + t * dv)[None])[1][0]

    def first(t):
        return jax.jvp(path, (t,), (1.0,))

    both, h = as_in_a_solve(lambda t: jax.jvp(first, (t,), (1.0,))), 1e-6
    ((_, slope), (_, curvature)), (above, _), (below, _) = both(0.0), both(h), both(-h)
    np.testing.assert_allclose(slope, (above[0] - below[0]) / (2 * h), atol=1e-7)
    np.testing.assert_allclose(curvature, (above[1] - below[1]) / (2 * h), atol=1e-5, rtol=1e-5)
    np.testing.assert_allclose(as_in_a_solve(jax.grad(lambda t: path(t).sum()))(0.0), slope.sum())


def test_the_derivative_beside_an_edge_of_the_power_cone():
    """At α = ½ it is a rotated second-order cone, and the slope in z at (x, y, 0) with y < 0 is x/(x − 2y)."""
    slope = as_in_a_solve(jax.jacrev(lambda v: cones.project(jc.Power(0.5), v)))(jnp.array([3.0, -1.0, 0.0]))
    np.testing.assert_allclose(slope, np.diag([1, 0, 0.6]), atol=1e-12)


@BOTH
def test_the_scaling_and_the_corrector_are_those_of_the_barrier(kind):
    rng, cone = np.random.default_rng(4), cone_of(kind, 50).fitted("cone", (50,), float)

    @as_in_a_solve
    def check(first, second, ds, dy):
        def shadow(x):
            return -jax.grad(lambda x: cone.barrier(x).sum())(x)

        centre = cone.centre(first)
        s, other = (cone.project(v) + 0.3 * centre for v in (first, second))
        y = shadow(other)
        W = cone.scaling(s, y)
        hessian = -jax.vmap(lambda e: jax.jvp(shadow, (s,), (jnp.broadcast_to(e, s.shape),))[1], 0, 2)(jnp.eye(3))
        g = cone.unscale(s, y, W, ds)
        h = jax.scipy.linalg.solve(hessian, W.transpose(dy)[..., None], assume_a="pos")[..., 0]
        third = jax.jvp(lambda x: jax.jvp(shadow, (x,), (g,))[1], (s,), (h,))[1]
        length = 0.999 / jnp.maximum(cone.reach(W, ds, dy), 0.1)[..., None]
        moved = cone.violation(s + length[0] * g), cone.dual_violation(y + length[1] * W.transpose(dy))
        pairs = [(shadow(centre), centre), (W.apply(s), W.point), (W.transpose(W.point), y), (W.apply(g), ds)]
        pairs += [(W.transpose(cone.aim(W, 0.7, ds, dy)), 0.7 * shadow(s) - third / 2)]
        return pairs, W.transpose(W.apply(other)) - shadow(s), moved

    pairs, secant, moved = check(*rng.normal(size=(4, 50, 3)))
    for got, expected in pairs:
        np.testing.assert_allclose(got, expected, atol=1e-8)
    assert np.median(np.abs(secant).max(1)) < 1e-5 and np.max(moved) < 0


def test_mistakes_name_the_leaf():
    x = np.ones((2, 3))
    for cone, element, message in [
        (jc.Exponential(), np.ones((3, 2)), r"x\['k'\]: got shape \(3, 2\), expected \(..., 3\)"),
        (jc.Power(1.0), x, r"cone\['k'\].alpha: got 1.0, expected a number strictly between 0 and 1"),
        (jc.Power([0.5, np.nan]), x, r"cone\['k'\].alpha: got nan"),
        (jc.Power(np.full(3, 0.5)), x, r"cone\['k'\].alpha: got shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            cones.project({"k": cone}, {"k": element})
    with pytest.raises(TypeError, match=r"cone\['k'\]: got Power.*Jordan algebra"):
        cones.eigenvalues({"k": jc.Power(0.5)}, {"k": x})
    assert not jax.jit(cones.contains)(jc.Power(1.5), np.array([1.0, 1, 0]))


def test_parameters_are_kept_in_them():
    cone, params = {"e": jc.Exponential(), "p": jc.Power(0.3)}, {"e": np.array([0.0, 1, 2]), "p": np.ones(3)}
    steps, keep = {"e": np.array([3.0, 0, 0]), "p": np.array([0.0, -2, 1])}, keep_in_cone(cone)

    @as_in_a_solve
    def both(params, steps):
        moved = optax.apply_updates(params, keep.update(steps, keep.init(params), params)[0])
        return moved, cones.project(cone, optax.apply_updates(params, steps))

    moved, nearest = both(params, steps)
    for key in cone:
        np.testing.assert_allclose(moved[key], nearest[key], atol=1e-12)
    with pytest.raises(TypeError, match=r"min_eigenvalue.*Exponential"):
        keep_in_cone(cone, min_eigenvalue=0.1)
