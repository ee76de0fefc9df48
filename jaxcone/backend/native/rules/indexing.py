"""Reads and writes at computed indices. Every index is clamped or tested before use, whatever a lane holds."""

import contextlib
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxcone.backend.native.code import INDEX, Register
from jaxcone.backend.native.emitter import Emitter, combine, rule
from jaxcone.backend.native.graph import Declined, Operation, Region
from jaxcone.backend.native.indices import VECTOR, Index, Place, attempt, consecutive, index_of, loop, nest
from jaxcone.backend.native.memory import Array
from jaxcone.backend.native.rules.shapes import layer, shifted, window
from jaxcone.backend.native.tensors import LOAD, Tensor, Write

_MODE = lax.GatherScatterMode


def _clamped(
    indices: Tensor, place: Sequence[Index], most: int, inside: list[Register] | None = None, *, guarded: bool = False
) -> Index:
    """An entry of `indices`, clamped to 0…`most`.

    With a list of flags that it is `inside`, one outside becomes 0. It is left as it is if its use is `guarded` by a
    branch on those flags.
    """
    entry = indices.at(place)
    if indices.bounds is not None and indices.bounds[0] >= 0 and indices.bounds[1] <= most:
        return int(entry.value) if entry.value is not None else index_of(entry.astype(INDEX))
    if inside is not None:
        entry = entry.astype(INDEX)
        inside.append(entry.astype(np.uint64) <= most)
        return index_of(entry if guarded else inside[-1].select(entry, 0)) if most else 0
    entry = entry.astype(np.uint64) if entry.dtype.kind == "u" else entry.astype(INDEX).maximum(0)
    return index_of(entry.minimum(most).astype(INDEX)) if most else 0


def _corner(starts: Sequence[Tensor], whole: Sequence[int], part: Sequence[int]) -> list[Index]:
    return [_clamped(start, (), a - b) for start, a, b in zip(starts, whole, part, strict=True)]


def _at_own_places(value: Tensor, indices: Sequence[Tensor]) -> Tensor:
    value.lanes = max([value.lanes, *(index.lanes for index in indices)])
    return value


@rule("row")
def _row(e: Emitter, op: Operation, x: Tensor, index: Tensor) -> Tensor:
    """The input of one step of a `scan`, whose counter is shared and in range."""
    return layer(e, x, 0, index_of(index.scalar()))


@rule("dynamic_slice")
def _dynamic_slice(e: Emitter, op: Operation, x: Tensor, *starts: Tensor, slice_sizes: Any) -> Tensor:
    shape = op.results[0].shape
    value = _at_own_places(window(e, x, shape, corner := _corner(starts, x.shape, shape)), starts)
    if value.array is not None:
        value.lanes = x.lanes
    elif any(getattr(start, "width", 1) > 1 for start in corner):
        value.cost += 4 * LOAD
    return value


def _claimed(e: Emitter, op: Operation, x: Tensor, others: Sequence[Tensor]) -> tuple[Array, list[Tensor], Any]:
    """An array to update, the other operands in forms that do not read it, and the lanes to write, or None for all."""
    others = [e.over(e.copy(other)) if other is x and x.size > 1 else other for other in others]
    array = e.claim(x, max(value.lanes for value in (x, *others)))
    return array, others, e.active if op in e.sparing and array.lanes > 1 else None


@rule("dynamic_update_slice")
def _dynamic_update_slice(e: Emitter, op: Operation, x: Tensor, *others: Tensor) -> Tensor:
    array, (update, *starts), lanes = _claimed(e, op, x, others)
    e.fill([Write(array, update, shifted(_corner(starts, x.shape, update.shape)), lanes)])
    return e.over(array)


def _check(mode: Any) -> None:
    if mode not in (_MODE.CLIP, _MODE.FILL_OR_DROP, _MODE.PROMISE_IN_BOUNDS):
        raise Declined(f"it does not index in the mode {mode}")


def _located(
    place: Place,
    indices: Tensor,
    whole: Sequence[int],
    sizes: Sequence[int],
    numbers: Any,
    inside: list[Register] | None,
    *,
    guarded: bool = False,
) -> list[Index]:
    """The place in the operand that a place in a gather's result, or in a scatter's updates, stands for."""
    window_axes, dropped, indexed, operand_batch, index_batch = numbers
    outer = [index for axis, index in enumerate(place) if axis not in window_axes]
    found: list[Index] = [0] * len(whole)
    kept = [axis for axis in range(len(whole)) if axis not in dropped and axis not in operand_batch]
    for axis, source in zip(kept, window_axes, strict=True):
        found[axis] = place[source]
    for axis, source in zip(operand_batch, index_batch, strict=True):
        found[axis] = outer[source]
    for column, axis in enumerate(indexed):
        most = whole[axis] - sizes[axis]
        found[axis] = found[axis] + _clamped(indices, (*outer, column), most, inside, guarded=guarded)
    return found


@rule("gather")
def _gather(
    e: Emitter,
    op: Operation,
    x: Tensor,
    indices: Tensor,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
) -> Tensor:
    _check(mode)
    if not x.size:
        raise Declined("it does not gather from an empty array")
    if slice_sizes[-1] >= VECTOR and op.results[0].size > x.size:
        x = e.stored(x)  # Its rows are then read as vectors.
    x, indices = e.cheap(x) if op.results[0].size > 1 else x, e.cheap(indices)

    def entry(place: Place) -> Register:
        inside: list[Register] | None = [] if mode == _MODE.FILL_OR_DROP else None
        found = x.at(_located(place, indices, x.shape, slice_sizes, dimension_numbers, inside))
        return functools.reduce(operator.and_, inside).select(found, fill_value) if inside else found

    value = e.lazy(op.results[0], entry, [x, indices], 4 * LOAD * (indices.lanes > 1))
    value.bounds = None if mode == _MODE.FILL_OR_DROP else x.bounds
    return value


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(
    e: Emitter, op: Operation, x: Tensor, *others: Tensor, dimension_numbers: Any, mode: Any, combiner: Region | None
) -> Tensor:
    _check(mode)
    array, (indices, updates), lanes = _claimed(e, op, x, others)
    window_axes, dropped, _, operand_batch, _ = dimension_numbers
    lengths = iter([updates.shape[axis] for axis in window_axes])
    sizes = [1 if axis in dropped or axis in operand_batch else next(lengths) for axis in range(len(x.shape))]
    guarded = indices.lanes == 1 and lanes is None

    def update(place: Place) -> None:
        inside: list[Register] | None = None if mode == _MODE.CLIP else []
        target = _located(place, indices, x.shape, sizes, dimension_numbers, inside, guarded=guarded)
        new, flags = updates.at(place), [*(inside or ()), *([] if lanes is None else [lanes])]
        wanted: Any = functools.reduce(operator.and_, flags) if flags else None
        # A branch is predicted, whereas a selection lengthens the wait of the next update to the same entry.
        branches = wanted is not None and wanted.width == 1
        assert branches or not (guarded and flags)
        with e.code.when(wanted) if branches else contextlib.nullcontext():
            old: Any = array.get(*target) if combiner is not None or (flags and not branches) else None
            new = new if combiner is None else combine(combiner, old, new)[0]
            array.set(target, new if wanted is None or branches else wanted.select(new, old))

    def by_vectors() -> None:
        length = updates.shape[-1]
        for before in nest(e.code, updates.shape[:-1]):
            for start in loop(e.code, 0, length - length % VECTOR, step=VECTOR, hoists=True):
                update((*before, start + consecutive(VECTOR)))
            for index in loop(e.code, length - length % VECTOR, length, hoists=True):
                update((*before, index))

    has_rows = array.lanes == 1 and len(updates.shape) - 1 in window_axes and updates.shape[-1] >= VECTOR
    if updates.size and not (has_rows and attempt(e.code, by_vectors)):
        for place in nest(e.code, updates.shape):
            update(place)
    return e.over(array)
