"""Loops and branches, whose lanes may go different ways. A lane that waits is masked, and keeps what it must."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxcone.backend.native.code import BOOL, Register
from jaxcone.backend.native.emitter import Emitter, rule
from jaxcone.backend.native.graph import Node, Operation, Region
from jaxcone.backend.native.memory import Array
from jaxcone.backend.native.tensors import Tensor, Write


@contextlib.contextmanager
def _only_for(e: Emitter, lanes: Register | None) -> Iterator[None]:
    """Write code for these lanes, or with None for those that are active now."""
    outer, e.active = e.active, e.active if lanes is None else lanes
    e.code.known.clear()
    yield
    e.active = outer


def _counter_bounds(e: Emitter, op: Operation, first: Sequence[Tensor]) -> dict[Node, tuple[int, int]]:
    """The bounds in the body of a carry that rises by a constant while it is below a limit from outside the loop.

    An index that is made from such a counter then needs no clamp.
    """
    test, body = op.regions
    less = test.results[0].source and test.results[0].source[0]
    if not less or less.name != "lt" or test.results[0].differs or less.operands[0] not in body.arguments:
        return {}
    (counter, limit), place = less.operands, body.arguments.index(less.operands[0])
    plus = (source := body.results[place].source) and source[0]
    if not plus or plus.name != "add" or plus.operands[0] is not counter or plus.operands[1].constant is None:
        return {}
    start, step = first[place].bounds, plus.operands[1].constant.item()
    stop = e.value_of(limit).bounds if limit.constant is not None or limit in op.captured else None
    if not start or not stop or not 0 <= step <= np.iinfo(counter.dtype).max - stop[1]:
        return {}
    return {counter: (start[0], max(stop[1] - 1, start[0]))}


def _updates_in_place(e: Emitter, body: Region, place: int) -> list[Operation]:
    """The operations that make a carry's next value, if each only updates its array and nothing else reads that.

    They can spare the lanes that wait by themselves. So a step that writes one row of a table need not copy it.
    """
    node = body.results[place]
    chain: list[Operation] = []
    while node is not body.arguments[place]:
        if node.source is None or node.source[0] not in body.operations:
            return []
        op, place_in_op = node.source
        is_masked_loop = op.name == "while" and e.lanes_of(op.regions[0].results[0]) > 1
        if not (is_masked_loop or op.name.startswith(("scatter", "dynamic_update_slice"))):
            return []
        node, chain = op.operands[place_in_op], [*chain, op]
        readers = sum([*other.operands, *other.captured].count(node) for other in body.operations)
        if readers > 1 or node in body.results:
            return []
    return chain


@rule("while")
def _while(e: Emitter, op: Operation, *first: Tensor) -> list[Tensor]:
    """The loop runs until its last lane ends. A lane that has ended stays so, whatever its carry then comes to hold."""
    (test, body), code = op.regions, e.code
    uneven, bounds = e.lanes_of(test.results[0]) > 1, _counter_bounds(e, op, first)
    carry = [e.claim(value, e.lanes_of(node)) for value, node in zip(first, body.arguments, strict=True)]
    masked = [uneven and kept for kept in op.kept]
    chains = [_updates_in_place(e, body, place) if mask else [] for place, mask in enumerate(masked)]
    e.sparing.update(update for chain in chains for update in chain)
    writable = [not mask or bool(chain) for mask, chain in zip(masked, chains, strict=True)]
    running = e.space.new((), BOOL, e.lanes)
    if uneven:
        running.set((), e.active)

    def in_body(node: Node, array: Array, is_writable: bool) -> Tensor:
        value = e.over(array, writable=is_writable)
        value.bounds = bounds.get(node)
        return value

    with code.forever() as go_on_if:
        with _only_for(e, running.get() if uneven else None):
            (flag,) = e.run(test, [partial(e.over, array, writable=False) for array in carry])
            going = flag.scalar() & e.active if uneven else flag.scalar()
        go_on_if(going.any())
        if uneven:
            running.set((), going)
        with _only_for(e, going if uneven else None):
            new = e.run(body, [partial(in_body, *row) for row in zip(body.arguments, carry, writable, strict=True)])
            rows = zip(carry, new, masked, strict=True)
            e.assign([Write(array, value, mask=going if mask else None) for array, value, mask in rows])
    return [e.over(array) for array in carry]


def _left_in_place(e: Emitter, op: Operation, place: int) -> Array | None:
    """The array of a value that some branch passes on as this result, if nothing after the branches reads it."""
    for node in (region.results[place] for region in op.regions):
        if (
            node in op.dying
            and node in op.captured
            and e.owns(value := e.value_of(node), node, e.lanes_of(op.results[place]))
        ):
            value.writable = False
            return value.array
    return None


@rule("cond")
def _cond(e: Emitter, op: Operation, index: Tensor) -> list[Tensor]:
    """A branch runs if any active lane takes it."""
    which = index.scalar().maximum(0).minimum(len(op.regions) - 1)
    reused = [_left_in_place(e, op, place) for place in range(len(op.results))]
    arrays = [e.new(node) if array is None else array for node, array in zip(op.results, reused, strict=True)]
    for number, region in enumerate(op.regions):
        lanes = which.equals(number) & e.active if which.width > 1 else None
        with e.code.when(which.equals(number) if lanes is None else lanes.any()), _only_for(e, lanes):
            # The first branch has no other's results to spare, unless they are in the array already.
            masks = [lanes if number or array is not None else None for array in reused]
            rows = zip(arrays, e.run(region), masks, strict=True)
            e.assign([Write(array, value, mask=mask) for array, value, mask in rows])
    return [e.over(array) for array in arrays]
