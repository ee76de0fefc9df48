"""What the primal-dual framework asks of a problem.

A game is stated as in Theorem 2: the oracle's variable y minimises an objective over an easy set, subject to hard
constraints `slack(y)` in a cone. A problem of Theorem 3's form negates its objective.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.bounds import Bounds, relative_gap
from jaxcone.core.pytrees import PyTree


class Reply(NamedTuple):
    """One call of the oracle: its point, whether the weights rule out every point of value α, and what it proved."""

    point: PyTree
    separated: Array
    bounds: Bounds


class GameConstants(NamedTuple):
    """The figures that set the step size and the number of steps.

    Attributes:
        rank: r, of the cone of the hard constraints.
        width: ρ, a bound on the eigenvalues of the slack of any point that the oracle returns.
        trace_bound: R, a bound on the trace of the primal solution.
        boost: how much larger than the theorem's the adaptive schedule's step size can be, by measurement.
        diameter: the paper's D, by which the constant schedule divides the data. Without points it is the width.
    """

    rank: Array
    width: Array
    trace_bound: Array
    boost: float
    diameter: Array

    @property
    def log_rank(self) -> Array:
        return jnp.log(jnp.maximum(self.rank, 1).astype(self.width.dtype))

    def schedule(self, slack: Array) -> tuple[Array, Array]:
        """Theorems 2 and 3: T = ⌈4R²ρ² ln r / (εα)²⌉ steps of size η = √(ln r / T). T is a float, as it can be vast."""
        steps = jnp.maximum(jnp.ceil((2 * self.trace_bound * self.width / slack) ** 2 * self.log_rank), 1)
        return steps, jnp.sqrt(self.log_rank / steps)


class Game(abc.ABC):
    """A problem with its oracle, as a pytree."""

    @abc.abstractmethod
    def constants(self) -> GameConstants:
        """The rank, the width and the bound on the trace."""

    @abc.abstractmethod
    def opening(self) -> tuple[PyTree, Array, Array]:
        """A point of the easy set, and a lower and an upper end for the search."""

    @abc.abstractmethod
    def play(self, mean: PyTree, sharpness: Array, alpha: Array, /) -> Reply:
        """Call the oracle on the weights `softmax(−sharpness · slack(mean))`.

        The slack is affine, so these are the learner's weights after t losses with that mean, for a sharpness of
        ηt/ρ (formulas 10 and 17). No running sum of the size of the data is needed.
        """

    def error(self, bounds: Bounds, /) -> Array:
        """The error that the tolerance is compared with."""
        return relative_gap(bounds.lower, bounds.upper)
