"""A whole program as LLVM text: a function for the work that a batch shares, and one that solves a group of it."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

from jaxcone.backend.native import rules  # noqa: F401
from jaxcone.backend.native.code import BOOL, INDEX, POINTER, Code, Register
from jaxcone.backend.native.differing import mark_differing, split_shared
from jaxcone.backend.native.emitter import Emitter
from jaxcone.backend.native.graph import Node, Region
from jaxcone.backend.native.indices import Index, consecutive, index_of, loop, nest, register_of
from jaxcone.backend.native.liveness import mark_lifetimes, prune
from jaxcone.backend.native.memory import ALIGNMENT, Array, Buffer, ConstantPool, Space
from jaxcone.backend.native.module import Module
from jaxcone.backend.native.tensors import Tensor, Write

_PARAMETERS = "ptr %buffers, ptr %tables, ptr %shared, ptr %space, i64 %first, i64 %size"

_STREAMED = 2**15
"""An argument with this many entries for one instance is prefetched as it is read."""


class KernelText(NamedTuple):
    """The text of `prepare` and `group`, which both take `_PARAMETERS`.

    `buffers` points to the addresses of the arguments and then of the results. `prepare` runs once and fills `shared`.
    `group` then solves the `lanes` instances from `first` on, of `size` in all, in a `space` of its thread's own.
    """

    text: str
    tables: bytes
    lanes: int
    shared_bytes: int
    space_bytes: int


def analysed(program: Region, flags: Sequence[bool]) -> Region:
    """`program` without its dead code, and with its differing values marked."""
    prune(program)
    mark_differing(program, flags)
    return program


def write(program: Region, lanes: int, on_part: Callable[[str], None], at_hand: Container[str] = ()) -> KernelText:
    """The kernel of an `analysed` program. The arguments that differ, and all results, have the batch's axis first.

    `on_part` gets the text of functions that the kernel calls and does not define, as soon as they are written. It
    does not get those whose names are `at_hand`.
    """
    once, each = split_shared(program)
    mark_lifetimes(once)
    mark_lifetimes(each)
    module, tables, offsets, kept = Module(on_part, at_hand), ConstantPool(), [], 0
    for node in once.results:
        offsets.append(kept)
        kept += -(-node.size * node.dtype.itemsize // ALIGNMENT) * ALIGNMENT

    def shared(code: Code) -> list[Array]:
        bases = [f"getelementptr i8, ptr %shared, i64 {offset}" for offset in offsets]
        return [Array.over(Buffer(code, base, n.dtype), n.shape) for base, n in zip(bases, once.results, strict=True)]

    code = Code(module)
    e = Emitter(code, Space(code, "%space"), tables, code.constant(True, BOOL))
    results = e.run(once, [partial(_argument, e, place, node, 0) for place, node in enumerate(program.arguments)])
    e.settle(results)
    e.fill(map(Write, shared(code), results))
    prepare, early_bytes = e.space.laid_out(code.text(f"define void @prepare({_PARAMETERS})"))

    code = Code(module)
    first, size = index_of(Register(code, "%first", INDEX)), Register(code, "%size", INDEX)
    e = Emitter(code, Space(code, "%space"), tables, register_of(code, first + consecutive(lanes)) < size)
    arguments = [partial(_argument, e, place, node, first) for place, node in enumerate(program.arguments)]
    results = e.run(each, [*arguments, *(partial(e.over, array, writable=False) for array in shared(code))])
    e.settle(results)
    count = index_of((size - register_of(code, first)).minimum(lanes))
    for place, value in enumerate(results, len(program.arguments)):
        _deliver(e, value, _batch(code, place, value), first, count)
    group, own_bytes = e.space.laid_out(code.text(f"define void @group({_PARAMETERS})"))
    return KernelText(module.last_part(prepare, group), tables.content(), lanes, kept, max(early_bytes, own_bytes))


def _batch(code: Code, place: int, kind: Node | Tensor) -> Array:
    """One of XLA's buffers, with the batch's axis first."""
    address = code.here(f"getelementptr ptr, ptr %buffers, i64 {place}", POINTER)
    buffer = Buffer(code, code.here(f"load ptr, ptr {address.text}", POINTER).text, kind.dtype)
    buffer.is_streamed = kind.size >= _STREAMED
    return Array.over(buffer, (2, *kind.shape))  # The length of the first axis does not enter any stride.


def _argument(e: Emitter, place: int, node: Node, first: Index) -> Tensor:
    """An argument's value. The lanes beyond the end of the batch repeat its last instance."""
    code, batch = e.code, _batch(e.code, place, node)
    if not node.size:
        return e.zeros(node)
    if e.lanes_of(node) == 1:
        return e.over(batch.part([first if node.differs else 0]), writable=False)
    array, last = e.new(node), Register(code, "%size", INDEX) - 1
    rows = register_of(code, first + consecutive(e.lanes)).minimum(last)
    for at in nest(code, node.shape):
        array.set(at, batch.get(index_of(rows), *at))
    return e.over(array)


def _deliver(e: Emitter, value: Tensor, batch: Array, first: Index, count: Index) -> None:
    """Write a result for the `count` instances of this group that exist."""
    if not value.size:
        return
    if e.lanes == 1:
        e.fill([Write(batch.part([first]), value)])
        return
    if value.size == 1:
        entry, array = value.scalar(), e.space.new((2,), value.dtype, value.lanes)
        array.set((0,), entry)
        array = Array.over(array.buffer, value.shape, lanes=value.lanes)
    else:
        array = e.array(value)
    for lane in loop(e.code, 0, count):
        for at in nest(e.code, value.shape):
            batch.set((first + lane, *at), array.lane(lane).get(*at))
