"""The loop of every working set. A round solves with a few constraints, and then scans all of them.

It keeps the constraints that hold its answer, and takes in violated ones. So its value, a bound on the optimum, rises
and no set recurs, until nothing is violated or rounding hides the gain.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.core.pytrees import PyTree, record, where


class Round(NamedTuple):
    """What a round found.

    Attributes:
        estimate: its answer.
        guide: what else the next round needs, to choose its constraints.
        error: the answer's error against all constraints, or None if an estimate remembers the best by itself.
        bound: what every round should raise.
        noise: a rise of no more than this is no gain.
        final: whether another round would only repeat this one.
    """

    estimate: Any
    guide: PyTree
    error: Array | None
    bound: Array
    noise: Array | float = 0.0
    final: Array | bool = False


class Best(NamedTuple):
    """The estimate of least error so far."""

    estimate: Any
    error: Array
    bound: Array


@record
class RoundState:
    """The latest estimate leads on, and the best one is the answer. `bound` is the highest that counted as a gain."""

    latest: Any
    guide: PyTree
    best: Any
    bound: Array
    idle_rounds: Array

    @classmethod
    def of(cls, first: Round) -> "RoundState":
        """The state before the first round."""
        best = None if first.error is None else Best(first.estimate, first.error, first.bound)
        return cls(first.estimate, first.guide, best, first.bound, jnp.int32(0))


class Rounds(abc.ABC):
    """A method whose step is one round."""

    patience: ClassVar[int] = 3
    """How many rounds in a row may gain nothing."""

    exact: ClassVar[bool] = False
    """Whether a round is solved to rounding. Then a smaller error is a gain too, since the bound has no digits left."""

    @abc.abstractmethod
    def play(self, problem: Any, latest: Any, guide: PyTree, /) -> Round:
        """Choose the constraints, solve with them alone, and scan all."""

    def step(self, problem: Any, state: RoundState, /) -> RoundState:
        """One round."""
        return self.conclude(state, self.play(problem, state.latest, state.guide))

    def conclude(self, state: RoundState, new: Round) -> RoundState:
        """The state after a round."""
        gained = rose = new.bound - new.noise > state.bound
        best = state.best
        if new.error is not None:
            better = (new.error < best.error) | ((new.error == best.error) & (new.bound > best.bound))
            best, gained = where(better, Best(new.estimate, new.error, new.bound), best), rose | (better & self.exact)
        idle_rounds = jnp.where(new.final, self.patience, jnp.where(gained, 0, state.idle_rounds + 1))
        return RoundState(new.estimate, new.guide, best, jnp.where(rose, new.bound, state.bound), idle_rounds)

    def has_stalled(self, state: RoundState) -> Array:
        """Whether to give up."""
        return state.idle_rounds >= self.patience
