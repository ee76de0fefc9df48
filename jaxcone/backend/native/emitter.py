"""Write the code of a region, by the rule of each operation's primitive."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from jaxcone.backend.native.code import Code, Register, type_name
from jaxcone.backend.native.graph import Declined, Node, Operation, Region
from jaxcone.backend.native.memory import Array, ConstantPool, Space
from jaxcone.backend.native.tensors import Tensor, Tensors

F = TypeVar("F", bound=Callable[..., Any])

RULES: dict[str, Callable[..., Any]] = {}
"""A rule takes the emitter, the operation, a value for each operand and the parameters, and returns the results."""

ENTRYWISE: dict[str, tuple[Callable[..., Register], int]] = {}
"""For a primitive that acts entry by entry, a function of registers and parameters, and its cost."""

_IMMATERIAL = frozenset(("indices_are_sorted", "out_sharding", "sharding", "unique_indices", "weak_type"))
"""Parameters that change no value on one device."""


def rule(*names: str) -> Callable[[F], F]:
    """Register the rule for these primitives."""

    def register(function: F) -> F:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


@functools.cache
def _keywords(function: Callable[..., Any]) -> frozenset[str]:
    return frozenset(p.name for p in inspect.signature(function).parameters.values() if p.kind is p.KEYWORD_ONLY)


def understood(function: Callable[..., Any], op: Operation) -> dict[str, Any]:
    """The parameters that `function` names. Any other must be unset, since a rule never guesses."""
    if not op.params:
        return op.params
    keywords = _keywords(function)
    for key, value in op.params.items():
        if not (key in keywords or key in _IMMATERIAL or value is None or (isinstance(value, tuple) and not value)):
            raise Declined(f"it does not understand the parameter {key} of {op.name}")
    return {key: value for key, value in op.params.items() if key in keywords}


class Emitter(Tensors):
    """The state of one function's code.

    Attributes:
        lanes: how many instances the function solves at a time.
        active: which of them the current code runs for. The other lanes hold anything, and must not keep a loop alive.
        sparing: the updates of arrays that must leave those other lanes as they are.
    """

    def __init__(self, code: Code, space: Space, tables: ConstantPool, active: Register) -> None:
        super().__init__(code, space, tables)
        self.lanes, self.active = active.width, active
        self.sparing: set[Operation] = set()
        self._values: dict[Node, Tensor] = {}

    def lanes_of(self, node: Node) -> int:
        return self.lanes if node.differs else 1

    def new(self, node: Node) -> Array:
        """An array for a node."""
        return self.space.new(node.shape, node.dtype, self.lanes_of(node))

    def value_of(self, node: Node) -> Tensor:
        return self._values[node] if node.constant is None else self.constant(node.constant)

    def run(self, region: Region, arguments: Sequence[Callable[[], Tensor]] = ()) -> list[Tensor]:
        """The results of a region. Each argument comes from a function, which is called only if the region reads it."""
        outer, self.held = self.held, []
        for node, make in zip(region.arguments, arguments, strict=True):
            if node in region.read:
                self._bind(node, make())
        self._end_operation()
        for op in region.operations:
            self._apply(op)
            self._end_operation()
        self.held = outer
        results = [self.hold(self.value_of(node)) for node in region.results]
        local = {*region.arguments, *(node for op in region.operations for node in op.results)}
        self._unbind([node for node in dict.fromkeys(region.results) if node in local])
        return results

    def _bind(self, node: Node, value: Tensor) -> None:
        assert value.shape == node.shape and value.dtype == node.dtype and value.lanes <= self.lanes_of(node)
        self._values[node] = value
        value.holders[node] = None

    def _unbind(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            self._values.pop(node).release(node)

    def _end_operation(self) -> None:
        for value in self.held:
            value.release(id(self.held))
        self.held.clear()
        self.code.known.clear()

    def _apply(self, op: Operation) -> None:
        for node in (*op.operands, *op.results):
            type_name(node.dtype)
        operands = [self.hold(self.value_of(node)) for node in op.operands]
        self._unbind([node for node in op.dying if node not in op.captured])
        if not any(node.size for node in op.results):
            results = [self.zeros(node) for node in op.results]
        else:
            function = RULES.get("entrywise" if op.name in ENTRYWISE else op.name)
            if function is None:
                raise Declined(f"it has no rule for the primitive {op.name}")
            if op.name in ENTRYWISE:
                results = function(self, op, *operands)
            else:
                captured = [self._values[node] for node in op.captured]
                self.settle([*operands, *captured])
                results = function(self, op, *operands, **understood(function, op))
        results = results if isinstance(results, list) else [results]
        for node, value, kept in zip(op.results, results, op.kept, strict=True):
            if kept:
                self._bind(node, self._evaluated(value) if value.size == 1 else value)
        self._unbind([node for node in op.dying if node in op.captured])

    def _evaluated(self, value: Tensor) -> Tensor:
        """A single entry is computed at once, and lives in a register."""
        scalar = self.uniform(value, value.scalar())
        scalar.bounds = value.bounds
        return scalar


def combine(combiner: Region, *entries: Register) -> list[Register]:
    """The results of a function of scalars, such as a reduction's."""
    registers, code = dict(zip(combiner.arguments, entries, strict=True)), entries[0].code

    def read(node: Node) -> Register:
        return registers[node] if node.constant is None else code.constant(node.constant.item(), node.dtype)

    for op in combiner.operations:
        if op.name not in ENTRYWISE or any(node.shape for node in (*op.operands, *op.results)):
            raise Declined(f"it has no rule for {op.name} inside a reduction or a scatter")
        function = ENTRYWISE[op.name][0]
        registers[op.results[0]] = function(*map(read, op.operands), **understood(function, op))
    return list(map(read, combiner.results))
