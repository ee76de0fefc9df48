"""A dual active-set method for the problem behind enclosing balls and hull distances:

    minimise ½‖x‖² + Σ over groups g of the largest hᵢ − zᵢ·x with i in g.

Its dual has convex weights in each group, and x = Σ weightᵢ zᵢ. As in Goldfarb and Idnani's method, the most violated
row gains weight while the rows of the support stay tight, and a row leaves when its weight reaches 0. The dual
objective rises with every row that enters, so no support recurs, and the last one is exact up to rounding.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if, while_loop
from jaxcone.core.numerics import entry_at
from jaxcone.core.pytrees import where

_MANY = 48
"""From this dimension a refinement is half of a pivot's work, so it is made now and then, and before the end."""


class Support(NamedTuple):
    """Rows with their weights, in a fixed number of slots. A spare slot has weight 0."""

    rows: Array
    weights: Array

    def spread(self, count: int) -> Array:
        """The weights of all `count` rows."""
        return jnp.zeros(count, self.weights.dtype).at[self.rows].add(self.weights)


def _argmax(scores: Array) -> Array:
    return jnp.argmax(scores, -1).astype(jnp.int32)


class _Span(NamedTuple):
    """The space of the differences between tight rows of one group.

    `basis` has orthonormal rows, and zero rows to spare. Column k of `coefficients` holds the weights, by slot and with
    sum 0 in each group, that make basis[k]. Nothing is triangular, so each update is one outer product.
    """

    basis: Array
    coefficients: Array
    busy: Array

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The weights that make the part of `vector` inside the space, and the rest. Twice keeps it orthogonal."""
        first = self.basis @ vector
        rest = vector - first @ self.basis
        second = self.basis @ rest
        return self.coefficients @ (first + second), rest - second @ self.basis

    def update(self, grow: Array, direction: Array, making: Array, shrink: Array, leaving: Array) -> "_Span":
        """Add the unit `direction` that the weights `making` make, or remove the slot `leaving`, or neither.

        To remove a slot, a reflection gathers all use of it into one basis vector, which is then dropped.
        """
        places = jnp.arange(self.busy.size, dtype=jnp.int32)
        use = jnp.where(jnp.any(leaving), entry_at(self.coefficients, _argmax(leaving)), 0)
        pivot = _argmax(jnp.abs(use))
        use = use / jnp.where(shrink, jnp.linalg.norm(use), 1)
        mirror = jnp.where(places == pivot, use + jnp.sign(use), use) / jnp.sqrt(1 + jnp.abs(use[pivot]))
        mirror = jnp.where(shrink, mirror, 0)

        new = grow & (places == _argmax(~self.busy))
        busy = (self.busy | new) & ~(shrink & (places == pivot))
        # Either change is one outer product, and factors of 0 and 1 vectorise where a selection does not.
        kept, staying = busy.astype(use.dtype), (~leaving).astype(use.dtype)
        shares = jnp.where(new, 1, -kept * mirror)
        across, down = where(grow, (direction, making), (mirror @ self.basis, self.coefficients @ mirror))
        basis = kept[:, None] * self.basis + jnp.outer(shares, across)
        return _Span(basis, staying[:, None] * (self.coefficients * kept[None] + jnp.outer(down, shares)), busy)


class PivotState(NamedTuple):
    """The point, the support by slots, and its factors, which hold for any origin of the rows."""

    x: Array
    rows: Array
    weights: Array
    tight: Array
    span: _Span
    entering: Array
    """The slot of the row that is gaining weight and not yet tight, or -1."""
    idle_steps: Array
    faint_pivots: Array
    steps: Array

    @classmethod
    def blank(cls, count: int, dimension: int, groups: int, dtype: Any) -> "PivotState":
        """The state of a problem of this size, with one tight slot for each group."""
        slots, rank, zero = slot_count(count, dimension, groups), min(count, dimension), jnp.int32(0)
        span = _Span(jnp.zeros((rank, dimension), dtype), jnp.zeros((slots, rank), dtype), jnp.zeros(rank, bool))
        tight, rows = jnp.arange(slots) < groups, jnp.zeros(slots, jnp.int32)
        return cls(jnp.zeros(dimension, dtype), rows, tight.astype(dtype), tight, span, zero - 1, zero, zero, zero)


def slot_count(rows: int, dimension: int, groups: int) -> int:
    """The most affinely independent rows that a support can have, and one more for the row that enters."""
    return min(rows, dimension + groups) + 1


def minimize(z: Array, h: Array | None, members: Array, last: PivotState | None = None) -> tuple[Array, Support, Any]:
    """The minimiser x, its support, and with `last` the state that a later call can resume.

    Args:
        z: shape `(rows, dimension)`, finite.
        h: shape `(rows,)`, or None for zeros.
        members: booleans of shape `(groups, rows)`. No group is empty, and a row in no group does not count.
        last: the state of a call whose slots are the first rows of this one. One that took no pivot is not resumed,
            so that rounding in its factors cannot end the search.
    """
    count, dimension = z.shape
    if dimension > 2 * count:
        frame, triangle = jnp.linalg.qr(z.T)
        x, support, _ = minimize(triangle.T, h, members)
        return frame @ x, support, last

    slots, groups = slot_count(count, dimension, len(members)), len(members)
    heights = jnp.zeros(count, z.dtype) if h is None else h
    firsts = _argmax(jnp.where(members, heights[None], -jnp.inf))
    state = PivotState.blank(count, dimension, groups, z.dtype)
    state = state._replace(x=jnp.sum(z[firsts], 0), rows=jnp.pad(firsts, (0, slots - groups)))
    if last is not None:
        rows = jnp.arange(slots, dtype=jnp.int32)
        resumed = state._replace(x=last.x, rows=rows, weights=last.weights, tight=last.tight, span=last.span)
        state = where((last.steps > last.idle_steps + last.faint_pivots) & (last.entering < 0), resumed, state)
    lengths = jnp.linalg.norm(z, axis=1) if h is None else None
    # Without heights x can be tiny beside the rows, and needs a second refinement once no row is left to enter.
    settling = 2 if h is None else 1
    seldom = dimension >= _MANY

    def step(state: PivotState) -> PivotState:
        def refine(_: Any) -> tuple[Array, Array]:
            return _refined(z, heights, members, state)

        due = (state.idle_steps > 0) | (state.steps % 16 == 0)
        x, weights = only_if(due, refine, (state.x, state.weights)) if seldom else refine(None)
        return _pivot(z, heights, members, lengths, state._replace(x=x, weights=weights))

    state = while_loop(
        lambda state: (state.idle_steps < settling + seldom) & (state.steps < 50 * slots + 500), step, state
    )
    # A weight below the rounding of their sum is left over from refinement, and would blur a point that hulls share.
    counted = members[:, state.rows] & (state.weights > jnp.finfo(z.dtype).eps / 4)[None]
    weights = jnp.where(counted, state.weights[None], 0)
    return state.x, Support(state.rows, jnp.sum(weights / jnp.sum(weights, 1, keepdims=True), 0)), last and state


def _heaviest(members: Array, state: PivotState) -> Array:
    """The slot of the heaviest tight row of each group."""
    return _argmax(jnp.where(members[:, state.rows] & state.tight[None], state.weights[None], -1))


def _above(gains: Array, members: Array, levels: Array) -> Array:
    """How far each gain is above the level of its group, and −inf for a row in no group."""
    return jnp.max(jnp.where(members, gains[None] - levels[:, None], -jnp.inf), 0)


def _refined(z: Array, h: Array, members: Array, state: PivotState) -> tuple[Array, Array]:
    """Make the tight rows level, and the weights agree with x, again.

    x is not recomputed from the weights: for a thin slab it is tiny beside the rows, and that sum would cancel.
    """
    in_slots, span = z[state.rows], state.span
    gains = h[state.rows] - in_slots @ state.x
    uneven = jnp.where(state.tight, _above(gains, members[:, state.rows], gains[_heaviest(members, state)]), 0)
    x = state.x + (uneven @ span.coefficients) @ span.basis
    weights = state.weights + span.coefficients @ (span.basis @ (x - state.weights @ in_slots))
    return x, jnp.maximum(weights, 0)


def _pivot(z: Array, h: Array, members: Array, lengths: Array | None, state: PivotState) -> PivotState:
    """Move weight to the entering row until it is tight or another row has none left."""
    slots, eps = jnp.arange(state.rows.size, dtype=jnp.int32), jnp.finfo(z.dtype).eps
    gains, heaviest = h - z @ state.x, _heaviest(members, state)
    violations = _above(gains, members, gains[state.rows[heaviest]])
    fresh = state.entering < 0
    slot = jnp.where(fresh, _argmax(~state.tight), state.entering)
    row = jnp.where(fresh, _argmax(violations), state.rows[slot])
    group = _argmax(members[:, row])
    peer, violation = state.rows[heaviest[group]], violations[row]

    # Among ties, rounding alone makes rows look violated. A few such pivots are allowed, so that none can cycle.
    noise = eps * (jnp.abs(h[row]) + jnp.abs(h[peer]) + (jnp.abs(z[row]) + jnp.abs(z[peer])) @ jnp.abs(state.x))
    known = jnp.any(state.tight & (state.rows == row))
    faint = fresh & (known | (violation < 64 * noise))
    worthwhile = (violation > noise) & ~known & ~(faint & (state.faint_pivots > slots.size))
    if lengths is not None:
        worthwhile &= jnp.linalg.norm(state.x) > eps * (state.weights @ lengths[state.rows])
    active = worthwhile | ~fresh

    # A unit of weight on the row takes `cost` from the tight ones, and moves x by `rest`.
    cost, rest = state.span.split(z[row] - z[peer])
    cost = jnp.where(slots == heaviest[group], cost + 1, cost)
    square = rest @ rest
    ratios = jnp.where(state.tight & (cost > 0), state.weights / cost, jnp.inf)
    blocker = _argmax(-ratios)
    independent = (square > 0) & ~jnp.all(state.span.busy) & (jnp.sum(state.tight) < slots.size - 1)
    grow = active & independent & (jnp.maximum(violation, noise) <= ratios[blocker] * square)
    drop = active & ~grow
    length = jnp.where(grow, jnp.maximum(violation, 0) / square, jnp.where(drop, ratios[blocker], 0))

    # The last row of the group hands its place to the new one, and the space of differences stays as it is.
    relatives = state.tight & members[group, state.rows]
    replace = drop & relatives[blocker] & (jnp.sum(relatives) == 1)
    arriving, leaving = active & (slots == slot), drop & (slots == blocker)
    change, norm = jnp.where(arriving, 1, -cost), jnp.sqrt(square)
    return PivotState(
        x=state.x + length * rest,
        rows=jnp.where(arriving, row, state.rows),
        weights=jnp.where(leaving, 0, jnp.maximum(state.weights + length * change, 0)),
        tight=(state.tight & ~leaving) | (arriving & (grow | replace)),
        span=state.span.update(grow, rest / norm, change / norm, drop & ~replace, leaving),
        entering=jnp.where(drop & ~replace, slot, -1),
        idle_steps=jnp.where(active, 0, state.idle_steps + 1),
        faint_pivots=state.faint_pivots + (active & faint).astype(jnp.int32),
        steps=state.steps + 1,
    )
