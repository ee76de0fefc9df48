"""Which points lie on a soft margin, which inside it and which beyond: the face that its derivative belongs to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.core.pytrees import where, zeros_like
from jaxcone.core.selection import row_of
from jaxcone.point_sets.methods.active_set import Support, slot_count
from jaxcone.point_sets.methods.frame import Frame
from jaxcone.point_sets.support_equations import Root, slab_on_support

_EXCHANGES = 4


class _Exchange(NamedTuple):
    face: tuple[Support, Array]
    weights: Array
    freedom: Array
    tries: Array
    settled: Array


def soft_face(points: Array, signs: Array, found: Root, freedom: Array, C: Array, ok: Array) -> tuple[Support, Array]:
    """An independent set of the points on the margin, and every other point's weight as a share of C.

    The interior point misplaces a point whose weight or distance is near the root of its gap. So the equations of its
    face are solved, and the point that breaks a bound most changes sides. If a few such exchanges do not end, its own
    face stands.
    """
    eps = float(jnp.finfo(points.dtype).eps)

    def exchange(now: _Exchange) -> _Exchange:
        support, shares = face = _margin_rows(points, signs, now.weights, now.freedom, C)
        (w, b, weights), _ = slab_on_support(
            points, signs, support.rows, found._replace(weights=support.weights), ok, C * shares
        )
        tight, own = support.spread(len(points)) > 0, Support(support.rows, weights).spread(len(points)) / C
        beyond, noise = signs * (points @ w + b) - 1, 16 * eps * (jnp.abs(points) @ jnp.abs(w) + jnp.abs(b))
        misplaced = jnp.where(shares == 0, -beyond, jnp.where(shares == 1, beyond, 0)) - noise
        wrong = jnp.where(
            signs == 0, 0, jnp.where(tight, jnp.maximum(-own, own - 1) - eps**0.8 * jnp.max(own), misplaced)
        )
        worst, settled = jnp.arange(len(points)) == jnp.argmax(wrong), jnp.max(wrong) <= 0
        return _Exchange(
            where(settled | (now.tries == 0), face, now.face),
            jnp.where(
                worst & tight,
                jnp.where(own > 0.5, C, 0),
                jnp.where(worst, jnp.maximum(now.weights, eps * C), now.weights),
            ),
            jnp.where(worst, jnp.where(tight, 0, jnp.max(now.freedom) + 2), now.freedom),
            now.tries + 1,
            settled,
        )

    slots = slot_count(len(points), points.shape[1], 2)
    blank = Support(jnp.zeros(slots, jnp.int32), jnp.zeros(slots, points.dtype)), zeros_like(freedom)
    first = _Exchange(blank, found.weights, freedom, jnp.int32(0), ~ok)
    return while_loop(lambda now: ~now.settled & (now.tries <= _EXCHANGES), exchange, first).face


def _margin_rows(points: Array, signs: Array, weights: Array, freedom: Array, C: Array) -> tuple[Support, Array]:
    """The face by `freedom`, which is far above the largest share on the margin, and far below it elsewhere."""
    mask, shares = signs != 0, weights / C
    on_margin = mask & (freedom > jnp.max(shares)) & (weights > 0)
    lifted = jnp.pad(Frame.of(points, mask).place(points, on_margin), ((0, 0), (0, 1)), constant_values=1)
    floor = float(jnp.finfo(points.dtype).eps) ** 1.5 * jnp.sum(lifted**2, 1)
    slots = slot_count(len(points), points.shape[1], 2)

    def scores(rest: Array) -> Array:
        squares = jnp.sum(rest**2, 1)
        return jnp.where(on_margin & (squares > floor), freedom * squares, 0)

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
