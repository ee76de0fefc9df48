"""Which points lie on a soft margin, which inside it and which beyond: the face that its derivative belongs to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.core.pytrees import where, zeros_like
from jaxcone.core.selection import row_of
from jaxcone.point_sets.methods.active_set import Support, slot_count
from jaxcone.point_sets.methods.frame import Frame, lift
from jaxcone.point_sets.support_equations import Root, slab_on_support

_EXCHANGES = 4


class _Exchange(NamedTuple):
    face: tuple[Support, Array]
    weights: Array
    scaling: Array
    tries: Array
    settled: Array


def soft_face(points: Array, signs: Array, found: Root, scaling: Array, C: Array, ok: Array) -> tuple[Support, Array]:
    """An independent set of the points on the margin, and every other point's weight as a share of C.

    The interior point misplaces a point whose weight or distance is near the root of its gap. So the equations of its
    face are solved, and the point that breaks a bound most changes sides. If a few such exchanges do not end, the
    first face stands. `scaling` has each point's weight in the interior point's last Newton system.
    """
    eps = float(jnp.finfo(points.dtype).eps)

    def exchange(now: _Exchange) -> _Exchange:
        support, shares = face = _margin_rows(points, signs, now.weights, now.scaling, C)
        start = found._replace(weights=support.weights)
        (w, b, weights), _ = slab_on_support(points, signs, support.rows, start, ok, C * shares)
        tight, share = support.spread(len(points)) > 0, Support(support.rows, weights).spread(len(points)) / C
        beyond, noise = signs * (points @ w + b) - 1, 16 * eps * (jnp.abs(points) @ jnp.abs(w) + jnp.abs(b))
        misplaced = jnp.where(shares == 0, -beyond, jnp.where(shares == 1, beyond, 0)) - noise
        out_of_range = jnp.maximum(-share, share - 1) - eps**0.8 * jnp.max(share)
        wrong = jnp.where(signs == 0, 0, jnp.where(tight, out_of_range, misplaced))
        worst, settled = jnp.arange(len(points)) == jnp.argmax(wrong), jnp.max(wrong) <= 0
        # The worst point leaves the margin for its nearer bound, or joins the margin as the first to be chosen.
        left, joined = (jnp.where(share > 0.5, C, 0), 0), (jnp.maximum(now.weights, eps * C), jnp.max(now.scaling) + 2)
        moved: tuple[Any, Any] = where(worst, where(tight, left, joined), (now.weights, now.scaling))
        face = where(settled | (now.tries == 0), face, now.face)
        return _Exchange(face, *moved, now.tries + 1, settled)

    slots = slot_count(len(points), points.shape[1], 2)
    blank = Support(jnp.zeros(slots, jnp.int32), jnp.zeros(slots, points.dtype)), zeros_like(scaling)
    first = _Exchange(blank, found.weights, scaling, jnp.int32(0), ~ok)
    return while_loop(lambda now: ~now.settled & (now.tries <= _EXCHANGES), exchange, first).face


def _margin_rows(points: Array, signs: Array, weights: Array, scaling: Array, C: Array) -> tuple[Support, Array]:
    """The face that `scaling` shows: it is far above the largest share on the margin, and far below it elsewhere."""
    mask, shares = signs != 0, weights / C
    on_margin = mask & (scaling > jnp.max(shares)) & (weights > 0)
    lifted = lift(Frame.of(points, mask).place(points, on_margin))
    floor = float(jnp.finfo(points.dtype).eps) ** 1.5 * jnp.sum(lifted**2, 1)
    slots = slot_count(len(points), points.shape[1], 2)

    def scores(rest: Array) -> Array:
        squares = jnp.sum(rest**2, 1)
        return jnp.where(on_margin & (squares > floor), scaling * squares, 0)

    def choose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One step of Gram-Schmidt with pivoting."""
        count, rows, rest = state
        row = jnp.argmax(scores(rest)).astype(jnp.int32)
        direction = row_of(rest, row) / jnp.linalg.norm(row_of(rest, row))
        return count + 1, rows.at[count].set(row), (rest - jnp.outer(rest @ direction, direction)).at[row].set(0)

    count, rows, _ = while_loop(
        lambda state: (state[0] < min(lifted.shape)) & (jnp.max(scores(state[2])) > 0),
        choose,
        (jnp.int32(0), jnp.zeros(slots, jnp.int32), lifted),
    )
    support = Support(rows, jnp.where(jnp.arange(slots, dtype=jnp.int32) < count, weights[rows], 0))
    others = jnp.where(on_margin, shares, jnp.round(shares))
    return support, jnp.where(mask & (support.spread(len(points)) == 0), others, 0)
