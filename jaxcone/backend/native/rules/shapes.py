"""Primitives that rearrange entries. Most only change the place at which their operand is read."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcone.backend.native.code import Register
from jaxcone.backend.native.emitter import Emitter, rule
from jaxcone.backend.native.graph import Declined, Operation
from jaxcone.backend.native.indices import Index, Place, offset_of, register_of, strides_of
from jaxcone.backend.native.memory import Array
from jaxcone.backend.native.tensors import Tensor, ValueType, Write


def view(e: Emitter, x: Tensor, shape: Sequence[int], source: Callable[[Place], Sequence[Index]]) -> Tensor:
    """The value of this shape whose entry at each place is that of `x` at `source(place)`."""
    value = e.lazy(ValueType(tuple(shape), x.dtype), lambda place: x.at(source(place)), [x])
    value.bounds = x.bounds
    return value


def _alias(e: Emitter, x: Tensor, array: Array) -> Tensor:
    """The value of another view of the buffer that `x` lies in.

    It holds the value that owns the buffer. Holding `x` would not do: if `x` is a view, it may be copied elsewhere and
    let go of the owner, whose buffer could then be overwritten.
    """
    owner, kind = x.operands[0] if x.operands else x, ValueType(array.shape, x.dtype)
    value = e.lazy(kind, lambda place: array.buffer.load(array.offset(place), unchanging=True), [owner])
    value.bounds = x.bounds
    return value


def _run_of(e: Emitter, x: Tensor, shape: Sequence[int], start: Index = 0) -> Tensor:
    """Consecutive entries of a stored value, in any shape."""
    old = e.array(x)
    array = Array.over(old.buffer, shape, old.start + start * old.lanes, old.lanes)
    value = _alias(e, x, array)
    value.array, value.flat = array, True
    return value


def broadcast(e: Emitter, x: Tensor, shape: Sequence[int], axes: Sequence[int]) -> Tensor:
    """`x`, with its axes at `axes` of a larger shape."""
    if x.size == 1:
        value = e.uniform(ValueType(tuple(shape), x.dtype), x.scalar())
        value.bounds = x.bounds
        return value
    if np.prod(shape) == x.size and list(axes) == sorted(axes):
        return reshaped(e, x, shape)
    pairs = list(zip(axes, x.shape, strict=True))
    return view(e, e.cheap(x), shape, lambda place: [place[axis] if length > 1 else 0 for axis, length in pairs])


def reshaped(e: Emitter, x: Tensor, shape: Sequence[int]) -> Tensor:
    """`x` in another shape. A formula survives if it is `flat` or its axes are only split, and is stored otherwise."""
    e.settle([x])
    if tuple(shape) == x.shape:
        return x
    if x.array is None and x.flat and x.size > 1:
        last, strides = max(axis for axis, length in enumerate(x.shape) if length > 1), strides_of(shape)
        value = view(e, x, shape, lambda place: _corner(len(x.shape), last, offset_of(place, strides)))
        value.flat = True
        return value
    if x.array is None:
        groups, axis = [], 0
        for length in x.shape:
            first, product = axis, 1
            while product < length:
                product, axis = product * shape[axis], axis + 1
            if product != length:
                break
            groups.append((slice(first, axis), strides_of(shape[first:axis])))
        else:
            return view(e, x, shape, lambda place: [offset_of(place[axes], strides) for axes, strides in groups])
    return _run_of(e, e.stored(x), shape)


def transposed(e: Emitter, x: Tensor, permutation: Sequence[int]) -> Tensor:
    inverse, shape = np.argsort(permutation).tolist(), tuple(x.shape[axis] for axis in permutation)
    if (old := x.array or x.turned) is None:
        return view(e, x, shape, lambda place: [place[axis] for axis in inverse])
    array = old._replace(shape=shape, strides=tuple(old.strides[axis] for axis in permutation))
    value = _alias(e, x, array)
    value.turned = array
    return value


def window(
    e: Emitter, x: Tensor, shape: Sequence[int], starts: Sequence[Index], steps: Sequence[int] | None = None
) -> Tensor:
    """The block of `x` that begins at `starts`."""
    steps = steps or [1] * len(shape)
    first = next((axis for axis, length in enumerate(shape) if length != 1), len(shape))
    is_run = tuple(shape[first + 1 :]) == x.shape[first + 1 :] and set(steps) <= {1}
    if x.array is not None and is_run and all(getattr(start, "width", 1) == 1 for start in starts):
        return _run_of(e, x, shape, offset_of(starts, strides_of(x.shape)))
    return view(e, x, shape, lambda place: [a + i * step for a, i, step in zip(starts, place, steps, strict=True)])


@rule("broadcast_in_dim")
def _broadcast_in_dim(e: Emitter, op: Operation, x: Tensor, *, shape: Any, broadcast_dimensions: Any) -> Tensor:
    return broadcast(e, x, op.results[0].shape, broadcast_dimensions)


@rule("reshape")
def _reshape(e: Emitter, op: Operation, x: Tensor, *, new_sizes: Any, dimensions: Any = None) -> Tensor:
    return reshaped(e, x if dimensions is None else transposed(e, x, dimensions), op.results[0].shape)


@rule("squeeze")
def _squeeze(e: Emitter, op: Operation, x: Tensor, *, dimensions: Any) -> Tensor:
    return reshaped(e, x, op.results[0].shape)


@rule("transpose")
def _transpose(e: Emitter, op: Operation, x: Tensor, *, permutation: Any) -> Tensor:
    return transposed(e, x, permutation)


@rule("rev")
def _rev(e: Emitter, op: Operation, x: Tensor, *, dimensions: Any) -> Tensor:
    steps = [-1 if axis in dimensions else 1 for axis in range(len(x.shape))]
    return window(
        e, x, x.shape, [(length - 1) * (step < 0) for length, step in zip(x.shape, steps, strict=True)], steps
    )


@rule("slice")
def _slice(e: Emitter, op: Operation, x: Tensor, *, start_indices: Any, limit_indices: Any, strides: Any) -> Tensor:
    return window(e, x, op.results[0].shape, list(map(int, start_indices)), strides and list(map(int, strides)))


def _corner(rank: int, axis: int, start: Index) -> list[Index]:
    return [start if other == axis else 0 for other in range(rank)]


@rule("split")
def _split(e: Emitter, op: Operation, x: Tensor, *, sizes: Any, axis: int) -> list[Tensor]:
    pairs = zip(op.results, itertools.accumulate(map(int, sizes), initial=0), strict=False)
    return [window(e, x, n.shape, _corner(len(x.shape), axis, start)) if n.size else e.zeros(n) for n, start in pairs]


def layer(e: Emitter, x: Tensor, axis: int, index: Index) -> Tensor:
    """The entries of `x` at `index` along `axis`, without that axis."""
    before, behind = x.shape[:axis], x.shape[axis + 1 :]
    if x.array is not None and axis == 0 and getattr(index, "width", 1) == 1:
        return _run_of(e, x, behind, index * strides_of(x.shape)[0])
    return view(e, x, (*before, *behind), lambda place: (*place[:axis], index, *place[axis:]))


@rule("unstack")
def _unstack(e: Emitter, op: Operation, x: Tensor, *, axis: int) -> list[Tensor]:
    return [layer(e, x, axis, index) for index in range(x.shape[axis])]


def shifted(starts: Sequence[Index]) -> Callable[[Place], list[Index]]:
    """The function that adds `starts` to a place."""
    return lambda place: [start + index for start, index in zip(starts, place, strict=True)]


def _assembled(e: Emitter, op: Operation, parts: Sequence[Tensor], moves: Sequence[Any]) -> Tensor:
    array = e.space.new(op.results[0].shape, op.results[0].dtype, max(part.lanes for part in parts))
    e.fill(Write(array, part, moved) for part, moved in zip(parts, moves, strict=True))
    return e.over(array)


@rule("concatenate")
def _concatenate(e: Emitter, op: Operation, *parts: Tensor, dimension: int) -> Tensor:
    starts = itertools.accumulate([part.shape[dimension] for part in parts[:-1]], initial=0)
    return _assembled(e, op, parts, [shifted(_corner(len(parts[0].shape), dimension, start)) for start in starts])


@rule("stack")
def _stack(e: Emitter, op: Operation, *parts: Tensor, axis: int) -> Tensor:
    return _assembled(e, op, parts, [lambda at, k=k: (*at[:axis], k, *at[axis:]) for k in range(len(parts))])


@rule("tile")
def _tile(e: Emitter, op: Operation, x: Tensor, *, reps: Any) -> Tensor:
    shape = [int(length) for pair in zip(reps, x.shape, strict=True) for length in pair]
    return reshaped(e, broadcast(e, x, shape, range(1, len(shape), 2)), op.results[0].shape)


@rule("pad")
def _pad(e: Emitter, op: Operation, x: Tensor, padding: Tensor, *, padding_config: Any) -> Tensor:
    result, skipped, shape, moves = op.results[0], [], [], []
    for length, total, (low, _, gap) in zip(x.shape, result.shape, padding_config, strict=True):
        # A negative padding cuts entries off.
        low, step = int(low), int(gap) + 1
        first, last = max(-(low // step), 0), min(length, (total - 1 - low) // step + 1)
        skipped.append(first)
        shape.append(max(last - first, 0))
        moves.append((low + first * step, step))
    array = e.copy(e.uniform(result, padding.scalar()), max(x.lanes, padding.lanes))
    if all(shape):
        kept = window(e, x, shape, skipped)
        e.fill([Write(array, kept, lambda place: [a + i * step for i, (a, step) in zip(place, moves, strict=True)])])
    return e.over(array)


@rule("iota")
def _iota(e: Emitter, op: Operation, *, dtype: Any, shape: Any, dimension: int) -> Tensor:
    return e.lazy(op.results[0], lambda place: register_of(e.code, place[dimension]).astype(dtype))


@rule("empty")
def _empty(e: Emitter, op: Operation, *, shape: Any = None, dtype: Any = None, place: Any = None) -> Tensor:
    return e.zeros(op.results[0])


@rule("bitcast_convert_type")
def _bitcast(e: Emitter, op: Operation, x: Tensor, *, new_dtype: Any) -> Tensor:
    result = op.results[0]
    old, new = np.dtype(f"u{x.dtype.itemsize}"), np.dtype(f"u{result.dtype.itemsize}")
    if "b" in (x.dtype.kind, result.dtype.kind):
        raise Declined("it does not reinterpret booleans")
    x = e.cheap(x)

    def entry(place: Place) -> Register:
        """A narrower type gains a last axis, with the lowest bits first, and a wider type loses one."""
        if new.itemsize < old.itemsize:
            shift = register_of(e.code, place[-1] * (8 * new.itemsize)).astype(old)
            return (x.at(place[:-1]).reinterpreted(old) >> shift).astype(new)
        if new == old:
            return x.at(place)
        parts = [x.at((*place, k)).reinterpreted(old).astype(new) << (8 * old.itemsize * k) for k in range(x.shape[-1])]
        return sum(parts[1:], parts[0])

    return e.lazy(result, lambda place: entry(place).reinterpreted(result.dtype), [x], 1)
