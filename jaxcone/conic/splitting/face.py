"""The polish of a reduced program, whose diagonal P lets a Newton step work on the tight rows alone.

A step holds the rows that look tight, and solves for their duals. On inequalities it is exact if those were the right
rows, and is else a step of the primal-dual active-set method. On a curved cone it doubles the digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.blocks import Blocks
from jaxcone.cones.pair import Pair
from jaxcone.conic.kkt.reduction import Reduction, regularized
from jaxcone.conic.polish import Candidate, newton_polish
from jaxcone.conic.problem import Point
from jaxcone.core.numerics import cholesky, divide, largest_entry, or_one

_STEPS = 8


class ReducedPoint(NamedTuple):
    """A point w with s − y, and its error as a fraction of the sizes in play."""

    w: Array
    difference: Array
    error: Array


def polish_reduced(
    cones: Blocks, reduction: Reduction, g: Array, h: Array, start: ReducedPoint, enough: Array
) -> ReducedPoint:
    """The best point of a few steps from `start`. They stop at an error of `enough`, and at once if it has no more."""

    def measure(point: Point) -> tuple[Candidate, Callable[[], Point]]:
        pair, w = Pair.of(cones, point.s, point.y, None), point.x
        moved, slope = reduction.G @ w, reduction.curvature * w + g + pair.y @ reduction.G
        # The duals set no size: rows that conflict make them huge. A huge limit excuses its rounding.
        excess = jnp.abs(moved + pair.s - h) - 4 * jnp.finfo(h.dtype).eps * jnp.abs(h)
        error = largest_entry(slope, jnp.maximum(excess, 0)) / or_one(largest_entry(moved, g))
        return Candidate(Point(w, pair.s, pair.y), error), lambda: _newton_step(reduction, h, w, pair, slope)

    first = Point(start.w, start.difference, jnp.zeros_like(h))
    (w, s, y), error = newton_polish(measure, first, _STEPS, start.error > enough, enough)
    return ReducedPoint(w, s - y, error)


def _newton_step(reduction: Reduction, h: Array, w: Array, pair: Pair, slope: Array) -> Point:
    """The next point, given the `slope` of the Lagrangian in w."""
    G, eps, curvature = reduction.G, float(jnp.finfo(w.dtype).eps), regularized(reduction.curvature)
    B, y, bound, share = pair.into_frame(G.T).T, pair.into_frame(pair.y), pair.into_frame(h - pair.s), pair.share
    gram, index = reduction.gram, None
    if gram is not None and reduction.held < len(G):
        index = lax.top_k(y, reduction.held)[1]
        slope = slope - y.at[index].set(0) @ B
        B, y, bound, share, gram = B[index], y[index], bound[index], share[index], gram[index[:, None], index[None]]
    gram = (B / curvature[None]) @ B.T if gram is None else gram

    held = share < 1 - eps**0.5
    softness = jnp.where(held, share / or_one(1 - share) + 16 * eps * jnp.diagonal(gram) + eps, 1)
    root = cholesky((jnp.where(held[:, None] & held[None], gram, 0) + jnp.diag(softness)).T)
    w = w - slope / curvature
    dy = divide(root, divide(root, jnp.where(held, B @ w - bound, 0)), transposed=True)
    w, y = w - (dy @ B) / curvature, y + dy
    y = pair.out_of_frame(y if index is None else jnp.zeros_like(h).at[index].set(y, unique_indices=True))
    return Point(w, h - G @ w, y)
