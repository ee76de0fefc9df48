"""Which points lie on a soft margin, which inside it and which beyond: the face that its derivative belongs to.

The interior point misplaces any point whose weight or distance is near the root of its gap. So its face only starts an
active-set method on the dual. The weight of the worst misplaced point moves towards its bound while the points on the
margin stay there, until it arrives, the point reaches the margin, or another weight reaches a bound and leaves it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.core.pytrees import all_finite, where
from jaxcone.core.selection import row_of
from jaxcone.point_sets.methods.active_set import Support, slot_count
from jaxcone.point_sets.methods.frame import Frame, lift
from jaxcone.point_sets.support_equations import Root, slab_on_support

_PIVOTS = 200
"""After this many pivots the weights stand as they are, which is still nearly optimal."""


class _Face(NamedTuple):
    """A plane and all weights. `push` is +1 or −1 for the point whose weight is on its way to C or 0, and else 0."""

    root: Root
    tight: Array
    push: Array
    pivots: Array
    settled: Array


def soft_face(points: Array, signs: Array, found: Root, scaling: Array, C: Array, ok: Array) -> tuple[Support, Array]:
    """An independent set of the points on the margin, and every other point's weight as a share of C.

    `scaling` has each point's weight in the interior point's last Newton system.
    """
    limits, mask, places = jnp.finfo(points.dtype), signs != 0, jnp.arange(len(points))
    slots, points = slot_count(len(points), points.shape[1], 2), jnp.where(mask[:, None], points, 0)

    def support_of(tight: Array, weights: Array) -> Support:
        (rows,) = jnp.nonzero(tight, size=slots, fill_value=0)
        return Support(rows.astype(jnp.int32), jnp.where(jnp.arange(slots) < jnp.sum(tight), weights[rows], 0))

    def pivot(now: _Face) -> _Face:
        (w, b, weights), tight, push = now.root, now.tight, now.push
        goal, beyond = jnp.where(push == 0, weights, C * jnp.maximum(push, 0)), signs * (points @ w + b) - 1

        # With no point on the margin, b moves to the first point whose weight can restore the balance of the classes.
        heavy = jnp.where(goal @ signs > 0, signs, -signs)
        able = mask & jnp.where(heavy > 0, goal > 0, goal < C)
        first = ~jnp.any(tight) & (places == jnp.argmax(jnp.where(able, heavy * beyond, -jnp.inf)))
        shift = jnp.sum(jnp.where(first, signs * beyond, 0))
        b, beyond, tight, push = b - shift, beyond - signs * shift, tight | first, jnp.where(first, 0, push)

        rows, start = support_of(tight, jnp.maximum(weights, limits.tiny))
        end, _ = slab_on_support(points, signs, rows, Root(w, b, start), ok, jnp.where(tight, 0, goal))
        goal = jnp.where(tight, Support(rows, end.weights).spread(len(points)), goal)
        bounded, change, move = jnp.clip(goal, 0, C), goal - weights, end.vector - w
        blocks = jnp.abs(goal - bounded) > float(limits.eps) ** 0.8 * jnp.max(bounded)
        # The moving point nears the margin by ‖move‖² over its change, which is 0 if it depends on the tight ones.
        joins = (push != 0) & (jnp.sum(tight) <= points.shape[1]) & (jnp.abs(beyond * change) < move @ move)
        lengths = jnp.where(joins, jnp.abs(beyond * change) / (move @ move), 1)
        lengths = jnp.where(blocks, (bounded - weights) / change, lengths)
        length, event = jnp.min(lengths), (blocks | joins) & (places == jnp.argmin(lengths))
        weights = jnp.where(jnp.any(event), jnp.clip(weights + length * change, 0, C), bounded)
        w, b, weights = w + length * move, b + length * (end.scalar - b), jnp.where(event & blocks, bounded, weights)

        beyond = signs * (points @ w + b) - 1
        misplaced = mask & ~tight & jnp.where(beyond < 0, weights < C, weights > 0)
        wrong = jnp.where(misplaced, jnp.abs(beyond) - 16 * limits.eps * (jnp.abs(points) @ jnp.abs(w) + jnp.abs(b)), 0)
        worst = jnp.where(places == jnp.argmax(wrong), -jnp.sign(beyond), 0)
        push = jnp.where(jnp.any(event), jnp.where(event, 0, push), worst)
        new = _Face(Root(w, b, weights), tight ^ event, push, now.pivots + 1, ~jnp.any(event | (wrong > 0)))
        return where(all_finite(end), new, now._replace(settled=jnp.asarray(True)))

    tight, weights = _first_face(points, mask, found, scaling, C)
    face = _Face(found._replace(weights=weights), tight, jnp.zeros_like(signs), jnp.int32(0), ~ok)
    face = while_loop(lambda now: ~now.settled & (now.pivots < _PIVOTS), pivot, face)
    others = jnp.where(face.tight, 0, face.root.weights)
    # The compiler may divide by way of the reciprocal, which would miss a share of 1.
    return support_of(face.tight, face.root.weights), jnp.where(others == C, 1, others / C)


def _first_face(points: Array, mask: Array, found: Root, scaling: Array, C: Array) -> tuple[Array, Array]:
    """An independent set of the points that `scaling` shows on the margin, and the weights with the others rounded.

    On the margin `scaling` is far above the largest share over the spread of the decisions, and elsewhere far below.
    """
    frame, shares = Frame.of(points, mask), found.weights / C
    spread = jnp.minimum(frame.unit * jnp.max(jnp.abs(frame.place(points, mask) @ found.vector)), 1)
    on_margin = mask & (scaling * spread > jnp.max(shares)) & (shares > 0)
    lifted = lift(frame.place(points, on_margin))
    floor = float(jnp.finfo(points.dtype).eps) ** 1.5 * jnp.sum(lifted**2, 1)

    def scores(rest: Array) -> Array:
        squares = jnp.sum(rest**2, 1)
        return jnp.where(on_margin & (squares > floor), scaling * squares, 0)

    def choose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One step of Gram-Schmidt with pivoting."""
        tight, rest = state
        row = jnp.argmax(scores(rest)).astype(jnp.int32)
        direction = row_of(rest, row) / jnp.linalg.norm(row_of(rest, row))
        return tight.at[row].set(True), (rest - jnp.outer(rest @ direction, direction)).at[row].set(0)

    tight, _ = while_loop(
        lambda state: (jnp.sum(state[0]) < min(lifted.shape)) & (jnp.max(scores(state[1])) > 0),
        choose,
        (jnp.zeros_like(mask), lifted),
    )
    return tight, jnp.where(on_margin, found.weights, C * jnp.round(shares))
