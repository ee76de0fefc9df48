"""A new cone and a new method, added as docs/architecture.md says, with no change to the library."""

import importlib
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.core.pytrees import add_scaled
from jaxcone.core.status import first_status
from jaxcone.extend import FeasibilityMethod, SymmetricCone, record, settings
from jaxcone.feasibility.methods.base import Trial

PLAIN = jc.SecondOrder()


def turn(v):
    """The reflection, its own inverse, that takes the rotated cone to the plain one."""
    first, second = v[..., :1], v[..., 1:2]
    return jnp.concatenate([(first + second) / 2**0.5, (first - second) / 2**0.5, v[..., 2:]], -1)


@record
class TurnedScaling:
    plain: object

    @property
    def point(self):
        return turn(self.plain.point)

    def apply(self, v):
        return turn(self.plain.apply(turn(v)))

    transpose = apply

    def divide(self, v):
        return turn(self.plain.divide(turn(v)))

    def rates(self, v):
        return self.plain.rates(turn(v))


@settings
class Rotated(SymmetricCone):
    """2·x[0]·x[1] ≥ ‖x[2:]‖², with x[0] and x[1] at least 0."""

    axes: ClassVar[int] = 1

    def shape_fault(self, shape):
        return None if shape and shape[-1] >= 2 else "(..., d)"

    def spectrum_shape(self, shape):
        return PLAIN.spectrum_shape(shape)

    def identity(self, x):
        return turn(PLAIN.identity(x))

    def product(self, x, y):
        return turn(PLAIN.product(turn(x), turn(y)))

    def decompose(self, x):
        return PLAIN.decompose(turn(x))

    def compose(self, eigenvalues, frame):
        return turn(PLAIN.compose(eigenvalues, frame))

    def expand(self, function, x, eigenvalues, frame):
        return turn(PLAIN.expand(function, turn(x), eigenvalues, frame))

    def expand_eigenvalues(self, x, eigenvalues, frame):
        return PLAIN.expand_eigenvalues(turn(x), eigenvalues, frame)

    def scaling(self, s, y):
        return TurnedScaling(PLAIN.scaling(turn(s), turn(y)))

    def into_frame(self, v, frame):
        return PLAIN.into_frame(turn(v), frame)

    def out_of_frame(self, v, frame):
        return turn(PLAIN.out_of_frame(v, frame))

    def multipliers(self, eigenvalues, like):
        return PLAIN.multipliers(eigenvalues, like)


@settings
class LongStride(FeasibilityMethod):
    """A perceptron that adds twice the most violated row. With `boasts` it claims success at once."""

    boasts: bool = False

    def init(self, problem):
        return Trial.at(problem, problem.operator.origin())

    def step(self, problem, trial):
        return Trial.at(problem, add_scaled(trial.x, 2, problem.worst(trial.spectrum)[1]), trial)

    def done(self, problem, trial):
        return first_status((trial.is_inside(problem) | self.boasts, jc.Status.SOLVED))

    def observe(self, problem, trial):
        return {"margin": trial.margin}

    def point(self, problem, trial):
        return trial.best


def test_a_new_cone_is_solved_and_differentiated():
    """The least x + w·y with 2xy ≥ 4 has x = √(2w) and y = √(2/w)."""

    def solution(w):
        x = jc.solve(jc.Program(jnp.array([1, w]), -np.eye(3, 2), [0, 0, 2], Rotated()), tol=1e-12).x
        return x, x

    slope, x = jax.jit(jax.jacfwd(solution, has_aux=True))(8.0)
    np.testing.assert_allclose([x, slope], [[4, 0.5], [1 / 4, -1 / 32]], rtol=1e-5)


def test_a_new_method_runs_on_the_new_cone():
    A = np.array([[1.0, 0.0], [-0.5, 1.0], [0.3, 0.4]])
    result = jc.find_feasible(A, Rotated(), method=LongStride())
    first, second, rest = A @ result.x
    assert result.ok and first > 0 and 2 * first * second > rest**2


@pytest.mark.parametrize(("boasts", "status"), [(False, jc.Status.SOLVED), (True, jc.Status.INACCURATE)])
def test_a_new_method_runs_on_a_kernel_and_earns_its_status(boasts, status):
    X, labels = np.array([[1.0, 1.0], [-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0]]), np.array([0, 0, 1, 1])
    result = jc.separate(X, labels, jc.kernels.RBF(1.0), method=LongStride(boasts))
    assert result.status == status
    assert np.array_equal(result.decision(X) > 0, labels) != boasts


def test_the_first_release_s_base_class_of_a_cone_is_the_symmetric_one():
    assert importlib.import_module("jaxcone.cones.base").Cone is SymmetricCone
