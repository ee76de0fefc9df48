"""A cone that is not its own dual and has no Jordan algebra, solved by a method that is not the library's."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.extend import Cone, ConicMethod, settings


@settings
class Circular(Cone):
    """‖x[1:]‖ ≤ slope·x[0]. Its dual has the slope 1/slope."""

    axes: ClassVar[int] = 1
    slope: float

    def violation(self, x):
        return jnp.linalg.norm(x[..., 1:], axis=-1) - self.slope * x[..., 0]

    def dual_violation(self, y):
        return Circular(1 / self.slope).violation(y)

    def project(self, x):
        head, radius = x[..., :1], jnp.linalg.norm(x[..., 1:], axis=-1, keepdims=True)
        height = jnp.maximum(head + self.slope * radius, 0) / (1 + self.slope**2)
        on_side = jnp.concatenate([height, self.slope * height * x[..., 1:] / radius], -1)
        return jnp.where(radius <= self.slope * head, x, on_side)

    def barrier(self, x):
        return -jnp.log((self.slope * x[..., 0]) ** 2 - jnp.sum(x[..., 1:] ** 2, -1))

    def degree(self, shape):
        return 2


@settings
class Projection(ConicMethod):
    """Exact for P = I, A = −I and b = 0."""

    def init(self, problem):
        return problem.blocks.project(-problem.c)

    def step(self, problem, state):
        return state

    def done(self, problem, state):
        return jc.Status.SOLVED

    def observe(self, problem, state):
        return {}

    def answer(self, problem, state, status):
        return state, state, state + problem.c


@settings
class Boast(Projection):
    """Claims x = s = 0 and y = c, which meets every equation, and is right only if c is in the dual cone."""

    def answer(self, problem, state, status):
        return 0 * state, 0 * state, problem.c


def nearest(point, cone, method=Projection(), **options):  # noqa: B008
    program = jc.Program(-point, -np.eye(3), np.zeros(3), cone, np.eye(3))
    return jc.solve(program, method=method, **options)


@pytest.mark.parametrize("slope", [0.3, 4.0])
def test_its_solution_has_the_derivatives_of_the_projection(slope):
    def derivatives(function):
        return jax.jit(lambda point: [rule(function)(point) for rule in (jax.jacfwd, jax.jacrev, jax.hessian)])

    cone = Circular(slope)
    ours, exact = derivatives(lambda point: nearest(point, cone).x), derivatives(cone.project)
    for point in np.outer([1, 300], [0.2, 1.0, -2.0]):
        assert nearest(point, cone).ok
        for got, expected in zip(ours(point), exact(point), strict=True):
            np.testing.assert_allclose(got, expected, atol=1e-9)


@pytest.mark.parametrize(("slope", "status"), [(0.25, "SOLVED"), (4.0, "INACCURATE")])
def test_y_is_checked_against_the_dual_cone(slope, status):
    """(1, 2, 0) lies in the cone of slope 4 and in the dual of that of slope ¼, and in neither the other way round."""
    assert nearest(-jnp.array([1.0, 2, 0]), Circular(slope), Boast()).status == jc.Status[status]


def test_it_is_projected_and_tested_in_a_product():
    cone, x = (Circular(2.0), jc.Nonnegative()), (jnp.array([0.0, 5, 0]), jnp.array([-1.0, 1]))
    inside = jc.cones.project(cone, x)
    np.testing.assert_allclose(np.concatenate(inside), [2, 4, 0, 0, 1])
    assert jc.cones.contains(cone, inside, 1e-12) and not jc.cones.contains(cone, x)


@pytest.mark.parametrize(
    "call",
    [
        lambda cone: jc.cones.eigenvalues(cone, jnp.ones(3)),
        lambda cone: jc.find_feasible(np.eye(3), cone),
        lambda cone: nearest(jnp.ones(3), cone, jc.methods.InteriorPoint()),
    ],
)
def test_what_needs_a_jordan_algebra_says_so(call):
    with pytest.raises(TypeError, match=r"Circular.*Jordan algebra"):
        call(Circular(2.0))


@pytest.mark.parametrize(("cone", "shape"), [(jc.Nonnegative(), ()), (jc.SecondOrder(), (4,)), (jc.PSD(), (3, 3))])
def test_the_barrier_of_a_symmetric_cone_is_minus_the_log_determinant(cone, shape):
    x = jc.cones.exp(cone, np.random.default_rng(0).normal(size=(2, *shape)))
    slope = jax.grad(lambda x: cone.barrier(x).sum())(x)
    np.testing.assert_allclose(jc.cones.product(cone, x, -slope), jc.cones.identity(cone, x), atol=1e-10)
    np.testing.assert_allclose(cone.barrier(3 * x), cone.barrier(x) - cone.degree(shape) * np.log(3))
