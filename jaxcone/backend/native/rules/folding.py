"""The loops of every reduction and product: tiles of results in registers, each folded over a span of terms.

The order of a sum depends on its shape alone. So an instance gets the same bits alone as in any lane of any batch.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxcone.backend.native.code import BOOL, Code, Register
from jaxcone.backend.native.emitter import Emitter
from jaxcone.backend.native.indices import VECTOR, Index, Place, attempt, consecutive, loop, nest, tiles
from jaxcone.backend.native.rules.dense import mirror
from jaxcone.backend.native.tensors import Tensor, ValueType

LONG = 64
"""From this length a sum is made of `VECTOR` interleaved partial sums, which one instance takes as a vector."""

_BLOCKED = 4096
"""A sum of more terms is a sum of blocks. In one run a million terms in float32 could be off by a hundredth."""

_WRITTEN_OUT = 3
"""A fold of no more terms has no loop, and stays a formula."""

_WORTH_TILING = 256

State = list[Register]


class Fold(NamedTuple):
    """A reduction.

    Attributes:
        shape, span: the axes of the results, and those of the terms of each.
        first: the state before any term.
        step: the next state, from the result's place, the term's place and the state.
        finish: the results, from the last state.
        merge: joins the states of two sets of terms, if the terms may be regrouped. `first` is then neutral.
        rounds: whether regrouping changes the result.
        tile: the most results along each of the last axes that share a loop.
        interleaves: whether a long row of terms is worth folding in interleaved parts.
        symmetric: whether the results are a symmetric matrix, of which half is then computed and the rest copied.
    """

    shape: tuple[int, ...]
    span: tuple[int, ...]
    first: State
    step: Callable[[Place, Place, State], State]
    finish: Callable[[State], State] = list
    merge: Callable[[State, State], State] | None = None
    rounds: bool = False
    tile: tuple[int, ...] = (4,)
    interleaves: bool = True
    symmetric: bool = False


def folded(e: Emitter, fold: Fold, kinds: Sequence[ValueType], operands: Sequence[Tensor]) -> list[Tensor]:
    """The results of `fold`, which reads `operands`."""
    count, lanes = math.prod(fold.span), max(operand.lanes for operand in operands)
    if count <= _WRITTEN_OUT and len(kinds) == 1 and all(operand.height < 20 for operand in operands):

        def entry(place: Place) -> Register:
            state = fold.first
            for term in itertools.product(*map(range, fold.span)):
                state = fold.step(place, term, state)
            return fold.finish(state)[0]

        return [e.lazy(kinds[0], entry, operands, 4 * count)]
    code, arrays = e.code, [e.space.new(kind.shape, kind.dtype, lanes) for kind in kinds]
    if count * math.prod(fold.shape) < _WORTH_TILING or sum(operand.cost for operand in operands) > 16:
        fold = fold._replace(tile=())

    def write(across_results: bool = False, across_terms: bool = False) -> None:
        width = VECTOR if across_results else lanes
        for places in _tiled(code, fold.shape, fold.tile, across_results, lower=fold.symmetric):
            for place, state in zip(places, _Tile(code, fold, places, width, across_terms).states(), strict=True):
                for array, result in zip(arrays, fold.finish(state), strict=True):
                    array.set(place, result)

    last = next((length for length in reversed(fold.shape) if length > 1), 1)
    regroups = count > 1 and _interleaves(fold, fold.span[-1])
    if not (
        lanes == 1
        and (
            (last >= VECTOR and attempt(code, lambda: write(across_results=True)))
            or (regroups and attempt(code, lambda: write(across_terms=True)))
        )
    ):
        write()
    for array in arrays if fold.symmetric else ():
        mirror(array)
    return [e.over(array) for array in arrays]


def _tiled(
    code: Code,
    shape: Sequence[int],
    most: Sequence[int],
    by_vectors: bool,
    *,
    lower: bool = False,
    stop: Index | None = None,
) -> Iterator[list[Place]]:
    """Write loops over tiles of `shape`, and yield the places of a tile.

    The tiles need only cover the first axis before `stop`, and with `lower` only the lower triangle of a matrix.
    """
    if not shape:
        yield [()]
        return
    length, behind = shape[0], sum(other > 1 for other in shape[1:])
    unit = VECTOR if by_vectors and length > 1 and not behind else 1
    units = -(-length // unit)
    count = -(-units // -(-units // (most[-1 - behind] if behind < len(most) else 1)))
    size = min(count * unit, length)
    for start in tiles(code, length, size, is_long=bool(most), stop=stop):
        starts = [start + min(k * unit, size - unit) + consecutive(unit) for k in range(count)]
        for rest in _tiled(code, shape[1:], most, by_vectors, stop=start + size if lower else None):
            yield [(index, *place) for index in starts for place in rest]


class _Tile(NamedTuple):
    """The results that share a loop over their terms. Their states lie end to end in one list."""

    code: Code
    fold: Fold
    places: list[Place]
    width: int
    across_terms: bool

    def states(self) -> list[State]:
        """Write the loops over the terms, and return the last state of each place."""
        return self._each(self._in_blocks((0,) * len(self.fold.span), self.fold.span))

    def _first(self, width: int) -> State:
        return [register.widened(width) for register in self.fold.first] * len(self.places)

    def _each(self, state: State) -> list[State]:
        size = len(self.fold.first)
        return [state[start : start + size] for start in range(0, len(state), size)]

    def _stepped(self, corner: Place, offset: Place, state: State) -> State:
        term = tuple([start + index for start, index in zip(corner, offset, strict=True)])
        parts = zip(self.places, self._each(state), strict=True)
        new = [one for place, part in parts for one in self.fold.step(place, term, part)]
        return [one.widened(old.width) for one, old in zip(new, state, strict=True)]

    def _merged(self, state: State, part: State) -> State:
        assert self.fold.merge is not None
        return [one for pair in zip(self._each(state), self._each(part), strict=True) for one in self.fold.merge(*pair)]

    def _in_blocks(self, corner: Place, span: tuple[int, ...]) -> State:
        """The state of the terms in a box. Each block of a large one starts afresh, so rounding builds up less."""
        if not (self.fold.rounds and self.fold.merge is not None and math.prod(span) > _BLOCKED):
            return self._in_one_run(corner, span)
        axis = next(axis for axis, length in enumerate(span) if length > 1)
        rows = -(-2 * math.isqrt(math.prod(span)) // math.prod(span[axis + 1 :]))
        rows, state = min(rows if rows < LONG else rows - rows % LONG, _BLOCKED), self._first(self.width)

        def block(start: Index, length: int) -> State:
            moved = (*corner[:axis], corner[axis] + start, *corner[axis + 1 :])
            return self._merged(state, self._in_blocks(moved, (*span[:axis], length, *span[axis + 1 :])))

        whole = span[axis] - span[axis] % rows
        for start in loop(self.code, 0, whole, state, rows, hoists=True):
            state[:] = block(start, rows)
        return block(whole, span[axis] - whole) if whole < span[axis] else state

    def _in_one_run(self, corner: Place, span: tuple[int, ...]) -> State:
        state, length = self._first(self.width), span[-1] if span else 0
        if _interleaves(self.fold, length) and (self.across_terms or self.fold.rounds):
            row = self._row_by_vectors if self.across_terms else self._row_by_residues
            for outer in nest(self.code, span[:-1], state):
                state[:] = row(corner, outer, length, state)
        elif all(span):
            for term in nest(self.code, span, state):
                state[:] = self._stepped(corner, term, state)
        return state

    def _row_by_residues(self, corner: Place, outer: Place, length: int, state: State) -> State:
        """`state` merged with the interleaved parts of a row, which are folded one after another."""
        state = list(state)
        for residue in loop(self.code, 0, VECTOR, state, hoists=True):
            part = self._first(self.width)
            for index in loop(self.code, residue, length, part, VECTOR):
                part[:] = self._stepped(corner, (*outer, index), part)
            state[:] = self._merged(state, part)
        return state

    def _row_by_vectors(self, corner: Place, outer: Place, length: int, state: State) -> State:
        """The same, with the parts in the lanes of a vector."""
        part, left = self._first(VECTOR), length % VECTOR
        for index in loop(self.code, 0, length - left, part, VECTOR, hoists=True):
            part[:] = self._stepped(corner, (*outer, index + consecutive(VECTOR)), part)
        if left:
            # The last vector overlaps the one before. The partial sums turn to meet their own terms in it.
            part = [one.shuffled([(left + lane) % VECTOR for lane in range(VECTOR)]) for one in part]
            is_new = self.code.vector([lane >= VECTOR - left for lane in range(VECTOR)], BOOL)
            new = self._stepped(corner, (*outer, length - VECTOR + consecutive(VECTOR)), part)
            part = [is_new.select(a, b) for a, b in zip(new, part, strict=True)]
        for residue in range(VECTOR):
            state = self._merged(state, [one.lane((residue - left) % VECTOR) for one in part])
        return state


def _interleaves(fold: Fold, length: int) -> bool:
    """Whether a row of this many terms may be folded as `VECTOR` interleaved parts."""
    return fold.merge is not None and fold.interleaves and length >= (LONG if fold.rounds else 2 * VECTOR)
