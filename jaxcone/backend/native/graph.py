"""The compiler's form of a program: operations on arrays, in nested regions that may read what encloses them."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np


class Declined(NotImplementedError):
    """The native back end does not take this program. The message is the reason."""


class Node:
    """An array that is assigned once.

    Attributes:
        constant: its entries, if they are known while compiling.
        source: the operation that has it as a result, or as an argument of its regions, and its place among those.
        same: another node that was found to be equal to it, and replaces it.
        differs: whether it can differ between the instances of a batch.
    """

    __slots__ = ("constant", "differs", "dtype", "same", "shape", "source")

    def __init__(self, shape: Sequence[int], dtype: Any, constant: np.ndarray | None = None) -> None:
        self.shape, self.dtype, self.constant = tuple(shape), dtype, constant
        self.source: tuple[Operation, int] | None = None
        self.same: Node | None = None
        self.differs = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def resolved(self) -> "Node":
        """The node that stands for this one."""
        return self if self.same is None else self.same.resolved()


class Region:
    """A list of operations, with the arguments that they start from and the results that they give.

    Attributes:
        read: the nodes that it reads, once `mark_lifetimes` has run.
    """

    read: Collection[Node] = ()

    def __init__(self, arguments: list[Node], operations: list["Operation"], results: list[Node]) -> None:
        self.arguments, self.operations, self.results = arguments, operations, results

    def walk(self) -> Iterator["Operation"]:
        """Every operation, to any depth."""
        for operation in self.operations:
            yield operation
            for region in operation.regions:
                yield from region.walk()


class Operation:
    """One of JAX's primitives, with its parameters.

    A `while` has the first carry as its operands, and a test and a body that share their arguments. A `cond` has its
    index as its operand, and a region without arguments for each branch.

    Attributes:
        captured: the nodes from outside that its regions read.
        dying: the nodes of its own region that nothing reads after it.
        kept: for each result, whether anything after the operation reads it.
    """

    __slots__ = ("captured", "dying", "kept", "name", "operands", "params", "regions", "results")

    def __init__(
        self,
        name: str,
        operands: list[Node],
        results: list[Node],
        params: dict[str, Any],
        regions: Sequence[Region] = (),
    ) -> None:
        self.name, self.operands, self.results, self.params, self.regions = name, operands, results, params, regions
        self.captured: list[Node] = []
        self.dying: list[Node] = []
        self.kept = [True] * len(results)
        self.adopt()

    def adopt(self) -> None:
        """Record this operation as the source of its results, and of a loop's arguments."""
        for nodes in (self.results, self.regions[0].arguments if self.name == "while" else ()):
            for place, node in enumerate(nodes):
                node.source = self, place
