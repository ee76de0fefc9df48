"""Sorting, by Batcher's merge exchange. It compares the same places whatever the data, so it works in lanes."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxcone.backend.native.code import INDEX, Register
from jaxcone.backend.native.emitter import Emitter, rule
from jaxcone.backend.native.graph import Operation
from jaxcone.backend.native.indices import index_of, loop, nest, register_of
from jaxcone.backend.native.rules.entrywise import ordered
from jaxcone.backend.native.rules.shapes import window
from jaxcone.backend.native.tensors import Tensor, ValueType


def _passes(length: int) -> np.ndarray:
    """Rows (p, r, d): a pass compares each place i whose bit p is r with i + d. See Knuth, volume 3, 5.2.2 M."""
    powers = [1 << k for k in reversed(range((length - 1).bit_length()))]
    rows = [row for p in powers for row in [(p, 0, p), *((p, p, q - p) for q in powers if q > p)]]
    return np.array(rows, INDEX).reshape(-1, 3)


def _permutation(e: Emitter, keys: Sequence[Tensor], axis: int) -> Tensor:
    """For each place, the index along `axis` of the entry that belongs there. Equal keys keep their order."""
    code, shape, lanes = e.code, keys[0].shape, max(key.lanes for key in keys)
    counter = e.lazy(ValueType(shape, INDEX), lambda place: register_of(code, place[axis]))
    arrays, table = [e.copy(value, lanes) for value in (*keys, counter)], _passes(shape[axis])
    passes = e.constant(table)
    for outer in nest(code, (*shape[:axis], *shape[axis + 1 :]), hoists=False):
        for number in loop(code, 0, len(table)):
            bit, wanted, distance = (passes.at((number, column)) for column in range(3))
            for index in loop(code, 0, shape[axis] - index_of(distance)):
                with code.when((register_of(code, index) & bit).equals(wanted)):
                    low, high = ((*outer[:axis], at, *outer[axis:]) for at in (index, index + index_of(distance)))
                    pairs = [(array.get(*low), array.get(*high)) for array in arrays]
                    swap = pairs[-1][0] > pairs[-1][1]
                    for a, b in reversed(pairs[:-1]):
                        swap = (a > b) | (a.equals(b) & swap)
                    for array, (a, b) in zip(arrays, pairs, strict=True):
                        array.set(low, swap.select(b, a))
                        array.set(high, swap.select(a, b))
    return e.over(arrays[-1])


def _keys(e: Emitter, x: Tensor, key: Callable[[Register], Register]) -> Tensor:
    dtype = np.dtype(f"i{x.dtype.itemsize}") if x.dtype.kind == "f" else x.dtype
    return e.lazy(ValueType(x.shape, dtype), lambda place: key(x.at(place)), [x])


def _permuted(e: Emitter, x: Tensor, order: Tensor, axis: int, shape: Sequence[int]) -> Tensor:
    x = e.cheap(x)
    value = e.lazy(x, lambda at: x.at((*at[:axis], index_of(order.at(at)), *at[axis + 1 :])), [x, order], 8)
    return window(e, value, shape, [0] * len(shape))


@rule("sort")
def _sort(e: Emitter, op: Operation, *operands: Tensor, dimension: int, is_stable: bool, num_keys: int) -> list[Tensor]:
    def key(entry: Register) -> Register:
        """Both zeros are equal, and every NaN comes last."""
        if entry.dtype.kind != "f":
            return entry
        bits = ordered(entry.equals(0).select(0, entry))
        return entry.is_nan().select(np.iinfo(bits.dtype).max, bits)

    order = _permutation(e, [_keys(e, x, key) for x in operands[:num_keys]], dimension)
    return [_permuted(e, x, order, dimension, x.shape) for x in operands]


@rule("top_k")
def _top_k(e: Emitter, op: Operation, x: Tensor, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Tensor]:
    axis, shape = axis % len(x.shape), op.results[0].shape
    order = _permutation(e, [_keys(e, x, lambda entry: ~(ordered(entry) if x.dtype.kind == "f" else entry))], axis)
    places = e.lazy(op.results[1], lambda place: order.at(place).astype(op.results[1].dtype), [order])
    return [_permuted(e, x, order, axis, shape), places]
