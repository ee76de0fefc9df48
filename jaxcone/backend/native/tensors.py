"""Arrays while their code is being written. A value is a formula for its entries until something needs it stored."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcone.backend.native.code import Code, Register
from jaxcone.backend.native.indices import VECTOR, Place, attempt, consecutive, loop, nest, tiles
from jaxcone.backend.native.memory import Array, ConstantPool, Space

LOAD, CHEAP = 2, 3
"""The cost of reading an entry, where an addition costs 1, and the most that is paid again for each reader."""


class Tensor:
    """An array.

    Attributes:
        lanes: how many instances it holds side by side. It is 1 if they share it.
        operands: the values that its formula reads.
        holders: the values, nodes and operations that may still read it.
        cost, height: the work of its formula for one entry, and how deeply formulas nest in it.
        array: where its entries lie in row-major order, if they do.
        turned: where they lie with their axes in another order, if they do.
        entrywise: whether its formula reads the operands only at the entry's own place.
        flat: whether the last index may run over all entries, with the others at 0.
        writable: whether its last holder may overwrite `array`.
        bounds: the least and the greatest of its entries, if they are integers whose range is known.
    """

    def __init__(
        self,
        code: Code,
        kind: Any,
        lanes: int,
        formula: Callable[[Place], Register],
        operands: Sequence["Tensor"],
        cost: int,
    ) -> None:
        self.code, self.scope, self.shape, self.dtype = code, code.scopes[-1], tuple(kind.shape), kind.dtype
        self.size, self.lanes, self.formula, self.operands = math.prod(self.shape), lanes, formula, operands
        self.cost: int = min(cost + sum([operand.cost for operand in operands]), 1000)
        self.height: int = 1 + max([operand.height for operand in operands], default=0)
        self.holders: dict[Any, None] = {}
        self.array: Array | None = None
        self.turned: Array | None = None
        self.bounds: tuple[int, int] | None = None
        self.entrywise = self.flat = self.writable = False
        for operand in operands:
            operand.holders[self] = None

    def at(self, place: Sequence[Any]) -> Register:
        """Write the code for one entry."""
        if not self.operands:
            return self.formula(tuple(place))
        key = self, *place
        entry = self.code.known.get(key)
        if entry is None:
            self.code.remember(key, entry := self.formula(tuple(place)))
        return entry

    def scalar(self) -> Register:
        """The only entry."""
        return self.at((0,) * len(self.shape))

    def release(self, holder: Any) -> None:
        """`holder` will not read this value again."""
        self.holders.pop(holder, None)
        if not self.holders:
            for operand in self.operands:
                operand.release(self)

    def lie_in(self, array: Array) -> None:
        """Forget the formula, since the entries are now in `array`."""
        for operand in self.operands:
            operand.release(self)
        self.formula = lambda place: array.buffer.load(array.offset(place), unchanging=True)
        self.operands, self.array, self.turned = (), array, None
        self.cost, self.height, self.flat, self.entrywise = LOAD, 1, True, False

    def reads(self, in_place: bool = True, seen: Any = None) -> Iterator[tuple[Array, bool]]:
        """The arrays that the formula reads, and whether it reads each only at the place of its own entry."""
        seen = set() if seen is None else seen
        if (self, in_place) not in seen:
            seen.add((self, in_place))
            if self.array is not None and not self.operands:
                yield self.array, in_place
            for operand in self.operands:
                yield from operand.reads(in_place and self.entrywise, seen)


class ValueType(NamedTuple):
    """The type of a value."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Write(NamedTuple):
    """Put `value` in `array`, each entry at `moved(place)`, and only in the lanes of any `mask`."""

    array: Array
    value: Tensor
    moved: Callable[[Place], Sequence[Any]] | None = None
    mask: Register | None = None


class Tensors:
    """Makes the values of one function, and decides which of them are stored.

    Attributes:
        held: the values that the current operation has made or been given. The list itself stands for that operation
            among their holders, by its `id`.
    """

    def __init__(self, code: Code, space: Space, tables: ConstantPool) -> None:
        self.code, self.space, self.tables = code, space, tables
        self.held: list[Tensor] = []

    def hold(self, value: Tensor) -> Tensor:
        """Keep `value` for as long as the current operation lasts."""
        value.holders[id(self.held)] = None
        self.held.append(value)
        return value

    def lazy(
        self, kind: Any, formula: Callable[[Place], Register], operands: Sequence[Tensor] = (), cost: int = 0
    ) -> Tensor:
        """A value whose entries come from `formula`."""
        lanes = max([operand.lanes for operand in operands], default=1)
        return self.hold(Tensor(self.code, kind, lanes, formula, operands, cost))

    def uniform(self, kind: Any, entry: Register) -> Tensor:
        """A value with `entry` at every place."""
        value = self.lazy(kind, lambda _: entry)
        value.lanes, value.flat = entry.width, True
        return value

    def over(self, array: Array, *, writable: bool = True) -> Tensor:
        """The value that an array in row-major order holds now."""
        kind = ValueType(array.shape, array.buffer.dtype)
        if math.prod(array.shape) <= 1:
            return self.uniform(kind, array.get(*[0] * len(array.shape))) if all(array.shape) else self.zeros(kind)
        value = self.lazy(kind, array.get)  # type: ignore[arg-type]
        value.lie_in(array)
        value.lanes, value.writable = array.lanes, writable
        return value

    def zeros(self, kind: Any) -> Tensor:
        return self.uniform(kind, self.code.constant(0, kind.dtype))

    def constant(self, table: np.ndarray) -> Tensor:
        """A value that is known while compiling."""
        if not table.size:
            return self.zeros(table)
        if table.size == 1 or table.tobytes() == table.flat[0].tobytes() * table.size:
            value = self.uniform(table, self.code.constant(table.flat[0], table.dtype))
        else:
            value = self.over(self.tables.add(self.code, table), writable=False)
        value.bounds = (int(table.min()), int(table.max())) if table.dtype.kind in "iu" else None
        return value

    def fill(self, writes: Iterable[Write], *, in_place: bool = False) -> None:
        """Do the writes, with one loop for all of a shape. With `in_place` a value may read the entry it replaces."""
        groups: dict[tuple[int, ...], list[Write]] = {}
        for write in writes:
            groups.setdefault(write.value.shape, []).append(write)
        for shape, group in groups.items():
            if all(shape):
                self._fill(shape, group, in_place)
                self.code.known.clear()

    def _fill(self, shape: tuple[int, ...], writes: list[Write], in_place: bool) -> None:
        code, axis = self.code, max([axis for axis, length in enumerate(shape) if length > 1], default=-1)
        if axis > 0 and all(write.value.flat and write.moved is None for write in writes):
            shape = tuple([math.prod(shape) if other == axis else 1 for other in range(len(shape))])

        def write_at(place: Place) -> None:
            entries = [write.value.at(place) for write in writes]
            for (array, _, moved, mask), entry in zip(writes, entries, strict=True):
                target = place if moved is None else moved(place)
                array.set(target, entry if mask is None else mask.select(entry, array.get(*target)))

        def by_vectors() -> None:
            length, behind = shape[axis], (0,) * (len(shape) - axis - 1)
            whole = length - length % VECTOR if in_place else length
            for before in nest(code, shape[:axis]):
                for start in tiles(code, whole, VECTOR):
                    write_at((*before, start + consecutive(VECTOR), *behind))
                for index in loop(code, whole, length, hoists=True):
                    write_at((*before, index, *behind))

        shared = all(write.array.lanes == 1 for write in writes)
        if not (shared and axis >= 0 and shape[axis] >= VECTOR and attempt(code, by_vectors)):
            for place in nest(code, shape):
                write_at(place)

    def copy(self, value: Tensor, lanes: int | None = None) -> Array:
        """A new array with the entries of `value`."""
        array = self.space.new(value.shape, value.dtype, lanes or value.lanes)
        self.fill([Write(array, value)])
        return array

    def settle(self, roots: Sequence[Tensor], wanted: Sequence[Tensor] = ()) -> None:
        """Before `roots` are read, store the costly parts of their formulas that something else will read too.

        The values that are `wanted` are stored in any case. All of one shape share a loop.
        """
        parts: dict[Tensor, None] = {}

        def visit(value: Tensor) -> None:
            if value not in parts and (value.cost > CHEAP or value in wanted):
                for operand in value.operands if value.entrywise else ():
                    visit(operand)
                parts[value] = None

        for root in roots:
            visit(root)
        # A part is computed by the loop that stores, or later by the reader of the roots. It is stored if both need it.
        early: dict[Any, bool] = {id(self.held): False}
        chosen = []
        for value in reversed(parts):
            readers = {early.get(holder) for holder in value.holders}
            early[value] = stores = value in wanted or None in readers or len(readers) > 1
            if stores:
                chosen.append(value)
            else:
                early[value] = readers == {True}
        arrays = [self.space.new(value.shape, value.dtype, value.lanes) for value in reversed(chosen)]
        self.fill(map(Write, arrays, reversed(chosen)))
        for array, value in zip(arrays, reversed(chosen), strict=True):
            value.lie_in(array)
            value.writable = True

    def stored(self, value: Tensor) -> Tensor:
        """`value` in an array."""
        if value.array is not None:
            return value
        if value.size > 1 and value.scope is self.code.scopes[-1]:
            self.settle([value], [value])
            return value
        # Code that is written here may never run, so a value from an outer scope must keep its formula.
        array, copy = self.copy(value), self.lazy(value, value.formula)
        copy.lie_in(array)
        copy.lanes, copy.bounds = value.lanes, value.bounds
        return copy

    def array(self, value: Tensor) -> Array:
        """The array of `value`, to read."""
        array = self.stored(value).array
        assert array is not None
        return array

    def strided(self, value: Tensor) -> Array:
        """An array of `value` to read, in any order of its axes."""
        return self.array(value) if value.turned is None else value.turned

    def cheap(self, value: Tensor, most: int = CHEAP) -> Tensor:
        """`value` in a form whose entries may be read many times."""
        return value if value.cost <= most else self.stored(value)

    def owns(self, value: Tensor, holder: Any, lanes: int) -> bool:
        """Whether the array of `value` may be overwritten, since nothing but `holder` will read it."""
        alone = value.holders.keys() <= {holder, id(self.held)}
        return alone and value.writable and value.lanes == lanes and value.scope is self.code.scopes[-1]

    def claim(self, value: Tensor, lanes: int) -> Array:
        """An array with the entries of `value` that the current operation may overwrite. It is a copy if it must be."""
        if value.cost > CHEAP:
            self.settle([value])
        if value.writable and all(isinstance(holder, Tensor | int) for holder in value.holders):
            # It costs less to store the small parts that are still to be read than to copy the whole.
            for reader in [holder for holder in value.holders if isinstance(holder, Tensor)]:
                if 2 * reader.size <= value.size and reader.scope is self.code.scopes[-1] and reader in value.holders:
                    self.settle([reader], [reader])
        if not self.owns(value, None, lanes):
            return self.copy(value, lanes)
        value.writable = False
        return self.array(value)

    def assign(self, writes: Sequence[Write]) -> None:
        """Do all the writes as if at once, though their values may read the arrays that they overwrite."""
        writes = [write for write in writes if write.value.array != write.array]
        shapes = {write.array.buffer: write.array.shape for write in writes}

        def is_unsafe(value: Tensor) -> bool:
            reads = [(array, in_place) for array, in_place in value.reads() if array.buffer in shapes]
            return any(not in_place or array.shape != shapes[array.buffer] for array, in_place in reads)

        unsafe = [write.value for write in writes if is_unsafe(write.value)]
        local = [value for value in unsafe if value.scope is self.code.scopes[-1]]
        self.settle([write.value for write in writes], local)
        copies = {value: self.over(self.copy(value)) for value in unsafe if value not in local}
        self.fill([write._replace(value=copies.get(write.value, write.value)) for write in writes], in_place=True)
