"""The rescaled perceptron of Belloni, Freund and Vempala's Table 1, against any oracles. A step asks one oracle."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.core.numerics import dot, unit
from jaxcone.feasibility.separation.answer import Separation
from jaxcone.feasibility.separation.stack import dilate

_LONGEST_PHASE = 2**31 - 1
# Step 4 restarts "if x = 0". A start that Lemma 5.1 counts on never gets shorter than 1/√n, so this much of that is 0.
_VANISHED = 0.01


class Oracles(abc.ABC):
    """A pytree that answers for the rescaled cone {x : Bx in F}, where B is the rescaling so far."""

    @abc.abstractmethod
    def interior(self, x: Array, B: Array, /) -> Separation:
        """The interior oracle (Definition 2.2). It may keep a direction when it accepts, to lead to a deeper point."""

    @abc.abstractmethod
    def deep(self, x: Array, t: float, B: Array, key: Array, visit: Array, /) -> Separation:
        """The deep oracle (Definition 2.3, 6.1 or 6.2) at a unit x, during the given visit to Step 4(a)."""

    def update(self, x: Array, t: float, /) -> Array:
        """The point moved into the cones that use the Update Algorithm in place of a deep oracle."""
        return x

    def rescaled(self, direction: Array, /) -> Self:
        """The oracles after Step 6."""
        return self


class PhaseConstants(NamedTuple):
    """The depth σ that the oracle is asked for, and the lengths of the two phases."""

    sigma: float
    perceptron_steps: int
    improvement_steps: int

    @classmethod
    def of(cls, n: int, *, paper: bool, alpha: float, sigma: float | None = None) -> "PhaseConstants":
        """The constants for n unknowns and an oracle that separates to a depth of `alpha * sigma`."""
        if sigma is None:
            sigma = 1 / (32 * n) if paper else 0.25 / math.sqrt(n)
        # The small term keeps 1/σ² from rounding to just below a whole number.
        perceptron = int(sigma**-2 + 1e-6) if paper else 2 * n
        improvement = int(math.log(n) / (alpha * sigma) ** 2) if paper else 30 * n
        return cls(sigma, min(perceptron, _LONGEST_PHASE), min(improvement, _LONGEST_PHASE))


def visit_bound(n: int, width: Any, failure: Any, *, paper: bool) -> Array:
    """Theorem 5.1: the visits to Step 4(a) that solve a system of this width, but with probability `failure`.

    The measured form is what the probabilistic oracle needs, whose systems are far wider than their bound.
    """
    if paper:
        return jnp.maximum(-4096 * jnp.log(failure), -139 * n * jnp.log(32 * n * width))
    return jnp.maximum(-2 * jnp.log(failure), -n * jnp.log(width) / 2)


class Search(NamedTuple):
    """The state of the rescaled perceptron.

    Attributes:
        oracles: the oracles of the rescaled cone.
        rescaling: B, divided by a scalar so that it cannot overflow.
        x: the iterate, in the rescaled coordinates. The caller's point is Bx.
        length: in Step 4, where x is kept at length 1, how long it would be.
        cut: the interior oracle's answer at x.
        improving: whether this is Step 4 rather than Step 2.
        steps: how many this phase has taken.
        visits: how often Step 4(a) has begun.
        rescalings: how often Step 6 has run.
    """

    oracles: Any
    rescaling: Array
    x: Array
    length: Array
    cut: Separation
    improving: Array
    steps: Array
    visits: Array
    rescalings: Array
    key: Array

    @property
    def point(self) -> Array:
        """The iterate in the caller's coordinates, with length 1."""
        return unit(dot(self.rescaling, self.x))[0]

    @property
    def figures(self) -> dict[str, Array]:
        """The figures that a history keeps."""
        return {
            "rescalings": self.rescalings,
            "rescaling": self.rescaling,
            "iterate": self.x,
            "improving": self.improving.astype(jnp.int32),
            "visits": self.visits,
        }


def begin(oracles: Oracles, n: int, dtype: Any, key: Any) -> Search:
    """The state after Step 1."""
    B, x, zero = jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype), jnp.int32(0)
    return Search(oracles, B, x, jnp.ones((), dtype), _cut(oracles, x, B), jnp.asarray(False), zero, zero, zero, key)


def advance(search: Search, constants: PhaseConstants) -> Search:
    """One step of the phase in hand, and the change of phase that may follow it."""
    sigma, perceptron_steps, improvement_steps = constants

    def improve(search: Search) -> Search:
        key = jax.random.fold_in(jax.random.fold_in(search.key, 2 * search.visits - 1), search.steps)
        x = unit(search.oracles.update(search.x, sigma))[0]
        d = search.oracles.deep(x, sigma, search.rescaling, key, search.visits).direction
        x, length = unit(x - (d @ x) * d)
        length *= search.length
        vanished = length <= _VANISHED / math.sqrt(x.size)
        search = search._replace(x=x, length=length, steps=jnp.where(vanished, improvement_steps, search.steps))
        # An oracle that cannot decide ends the phase too: a poor rescaling costs time, never a wrong answer.
        return only_if((d == 0).all() & ~vanished, rescale, search)

    def rescale(search: Search) -> Search:
        B = dilate(search.rescaling, search.x)
        return search._replace(
            oracles=search.oracles.rescaled(search.x),
            rescaling=B / jnp.abs(B).max(),
            x=jnp.zeros_like(search.x),
            improving=jnp.zeros_like(search.improving),
            steps=jnp.full_like(search.steps, -1),
            rescalings=search.rescalings + 1,
        )

    def draw(search: Search) -> Search:
        key = jax.random.fold_in(search.key, 2 * search.visits)
        x = unit(jax.random.normal(key, search.x.shape, search.x.dtype))[0]
        return search._replace(
            x=x,
            length=jnp.ones_like(search.length),
            improving=jnp.ones_like(search.improving),
            steps=jnp.zeros_like(search.steps),
            visits=search.visits + 1,
        )

    # Step 2 takes its last look at x, and Step 4 makes the call of 4(c), before the next random start.
    over = ~search.improving & (search.steps >= perceptron_steps)
    search = search._replace(x=jnp.where(search.improving, search.x, search.x + search.cut.direction))
    search = only_if(search.improving, improve, search)
    over |= search.improving & (search.steps >= improvement_steps)
    search = only_if(over, draw, search._replace(steps=search.steps + 1))
    return search._replace(cut=_cut(search.oracles, search.x, search.rescaling))


def _cut(oracles: Oracles, x: Array, B: Array) -> Separation:
    return dataclasses.replace(oracles.interior(x, B), weights=None)
