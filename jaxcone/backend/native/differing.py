"""Which values differ between the instances of a batch, and which work the batch can therefore do once."""

from collections.abc import Sequence

from jaxcone.backend.native.graph import Node, Operation, Region
from jaxcone.backend.native.liveness import mark_lifetimes, needed

_VIEWS = frozenset(("broadcast_in_dim", "empty", "iota", "reshape", "rev", "slice", "squeeze", "transpose"))
"""These only say where to read, so there is nothing to gain by storing their results."""


def mark_differing(program: Region, flags: Sequence[bool]) -> None:
    """Set `differs` on every node, given which of the program's arguments differ."""
    for node, flag in zip(program.arguments, flags, strict=True):
        node.differs = flag
    _spread(program)


def _spread(region: Region) -> None:
    for op in region.operations:
        if op.name == "while":
            _through_loop(op)
            continue
        for inner in op.regions:
            _spread(inner)
        differs = any(node.differs for node in op.operands)
        for place, node in enumerate(op.results):
            node.differs = differs or any(inner.results[place].differs for inner in op.regions)


def _through_loop(op: Operation) -> None:
    """The lanes of a loop step together, so a shared carry such as a counter stays shared even if they end apart.

    Only a carry that is read after such a loop must remember where each lane ended.
    """
    (test, body), carry = op.regions, op.regions[0].arguments
    for node, first in zip(carry, op.operands, strict=True):
        node.differs |= first.differs
    while True:
        _spread(test)
        _spread(body)
        uneven = test.results[0].differs
        flags = [new.differs or (uneven and kept) for new, kept in zip(body.results, op.kept, strict=True)]
        changed = [node for node, flag in zip(carry, flags, strict=True) if flag and not node.differs]
        if not changed:
            break
        for node in changed:
            node.differs = True
    for node, result in zip(carry, op.results, strict=True):
        result.differs = node.differs


def split_shared(program: Region) -> tuple[Region, Region]:
    """The work that is done once for a call, and that of a group, whose last arguments are the results of the first."""
    mark_lifetimes(program)
    later, shared = {node for node in program.arguments if node.differs}, set()
    for op in program.operations:
        if not later.isdisjoint((*op.operands, *op.captured)):
            later.update(op.results)
        elif op.name not in _VIEWS and not _is_trivial(op):
            shared.update(op.results)
    wanted = needed(program.results, shared)
    crossing = [node for node in wanted if node in shared]
    once = needed(crossing)

    def operations(live: dict[Node, None]) -> list[Operation]:
        return [op for op in program.operations if any(node in live for node in op.results)]

    rest = [op for op in operations(wanted) if op.results[0] not in shared]
    first = [_copy(op) for op in operations(once)]
    return Region(program.arguments, first, crossing), Region([*program.arguments, *crossing], rest, program.results)


def _is_trivial(op: Operation) -> bool:
    return not op.regions and all(node.size == 1 for node in (*op.operands, *op.results))


def _copy(op: Operation) -> Operation:
    """An operation may be in both parts, and has other last readers in each."""
    return Operation(op.name, op.operands, op.results, op.params, op.regions)
