"""Newton's method on the face that splitting has found, for one reduced program.

A step holds the rows that look tight, and solves for their duals. On inequalities it is exact if those were the right
rows, and is else a step of the primal-dual active-set method. On a curved cone it doubles the digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.cones.blocks import Blocks
from jaxcone.cones.pair import Pair
from jaxcone.conic.kkt.reduction import Reduction, regularized
from jaxcone.core.numerics import cholesky, divide, largest_entry, or_one

_STEPS = 8


class Candidate(NamedTuple):
    """A point w with s − y, and its error as a fraction of the sizes in play."""

    w: Array
    difference: Array
    error: Array


def finish(cones: Blocks, reduction: Reduction, g: Array, h: Array, start: Candidate, enough: Array) -> Candidate:
    """Where a few steps from `start` end. They stop at an error of `enough`, and at once if `start` has no more."""

    def go_on(carry: tuple[Array, Candidate]) -> Array:
        # An error near 1 after several steps means that the rows keep changing, or that no point meets them.
        return (carry[1].error > enough) & (carry[0] < jnp.where(carry[1].error < 0.3, _STEPS, _STEPS // 2))

    return while_loop(go_on, lambda c: (c[0] + 1, _newton(cones, reduction, g, h, c[1])), (jnp.int32(0), start))[1]


def _newton(cones: Blocks, reduction: Reduction, g: Array, h: Array, now: Candidate) -> Candidate:
    G, eps = reduction.G, float(jnp.finfo(g.dtype).eps)
    pair, curvature = Pair.of(cones, now.difference, jnp.zeros_like(h), None), regularized(reduction.curvature)
    B, y, bound, share = pair.into_frame(G.T).T, pair.into_frame(pair.y), pair.into_frame(h - pair.s), pair.share
    gram, index = reduction.gram, None
    if gram is not None and reduction.held < len(G):
        index = lax.top_k(y.astype(jnp.float32), reduction.held)[1]
        B, y, bound, share, gram = B[index], y[index], bound[index], share[index], gram[index[:, None], index[None]]
    gram = (B / curvature[None]) @ B.T if gram is None else gram

    held = share < 1 - eps**0.5
    softness = jnp.where(held, share / or_one(1 - share) + 16 * eps * jnp.diagonal(gram) + eps, 1)
    matrix = jnp.where(held[:, None] & held[None], gram, 0) + jnp.diag(softness)
    root = cholesky(matrix.T)
    slope = (reduction.curvature * now.w + g + y @ B) / curvature
    dy = jnp.where(held, B @ (now.w - slope) - bound, 0)[:, None]
    for transposed in (False, True):
        dy = divide(root, dy, transposed=transposed)
    dw = -slope - (dy[:, 0] @ B) / curvature
    w, y = now.w + dw, y + dy[:, 0]
    y = pair.out_of_frame(y if index is None else jnp.zeros_like(h).at[index].set(y, unique_indices=True))

    moved = G @ w
    difference = h - moved - y
    errors = jnp.append(cones.project_dual(-difference) - y, (curvature - reduction.curvature) * dw)
    # The duals set no size: rows that conflict make them huge.
    error, size = largest_entry(errors), largest_entry(moved, g)
    return Candidate(w, difference, error / or_one(size))
