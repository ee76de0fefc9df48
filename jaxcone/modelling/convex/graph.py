"""A model's trace as one flat graph, in which calls are opened and equal operations are merged."""

import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxcone.backend.jaxprs import Body, ScanLoop, called, equations_within, lowered, primitive_names, trace
from jaxcone.backend.marked import mark_of
from jaxcone.modelling.analysis import without_cond

_CURVED = frozenset(("abs", "max", "min", "exp", "log", "log1p", "sqrt"))
"""A function with a derivative rule of its own is opened only if it has one of these, as `relu` and `logaddexp` do."""


class Kind(enum.Flag):
    """Whether an array depends on the unknown, on traced data, and on a function of the unknown that is not linear.

    It is `INFINITE` if it depends on a known infinity or on the logarithm of a known array, and so may hold a mask.
    """

    CONSTANT = 0
    VARYING = enum.auto()
    TRACED = enum.auto()
    CURVED = enum.auto()
    INFINITE = enum.auto()


@dataclasses.dataclass(eq=False)
class ModelNode:
    """One array. `step` makes it, unless it is an input or a literal. `value` is None unless it is known."""

    aval: Any
    kind: Kind
    step: "Step | None" = None
    value: Any = None

    @classmethod
    def known(cls, aval: Any, value: Any) -> "ModelNode":
        """The node of a constant that is not traced."""
        has_infinity = jnp.issubdtype(aval.dtype, jnp.floating) and np.isinf(value).any()
        return cls(aval, Kind.INFINITE if has_infinity else Kind.CONSTANT, value=value)

    @property
    def varies(self) -> bool:
        """Whether it depends on the unknown."""
        return Kind.VARYING in self.kind


@dataclasses.dataclass(eq=False)
class Step:
    """One operation. With no `equation` it says that its result, which another step made, equals its operand.

    Attributes:
        origin: the equations that it came from, from the model's own down through the calls that were opened.
        body: the graph of a scan's body.
        is_optional: whether the result is a quadratic that an objective can keep as it is.
    """

    equation: JaxprEqn | None
    operands: list[ModelNode]
    results: list[ModelNode]
    origin: tuple[JaxprEqn, ...]
    body: "Graph | None" = None
    is_optional: bool = False

    @property
    def name(self) -> str:
        """The primitive's name."""
        return "" if self.equation is None else self.equation.primitive.name

    @property
    def mark(self) -> Any:
        """The `Atom` or `Requirement` that the step calls, if any."""
        return None if self.equation is None else mark_of(self.equation)

    @property
    def varying(self) -> list[int]:
        """The places of the operands that depend on the unknown."""
        return [place for place, operand in enumerate(self.operands) if operand.varies]


class Graph:
    """The steps of a traced function, in order. `visit` sees each new step that depends on the unknown."""

    def __init__(
        self, body: Body, inputs: Sequence[ModelNode], visit: Callable[["Graph", Step], None], origin: Any = ()
    ) -> None:
        self.steps: list[Step] = []
        self.inputs, self._visit = list(inputs), visit
        self._made: dict[Hashable, list[ModelNode]] = {}
        self.outputs = self._add(body, inputs, origin)

    def restate(
        self, step: Step, function: Callable[..., Any], operands: Sequence[ModelNode], is_optional: bool
    ) -> None:
        """Note that the result of `step` equals `function` of these arrays."""
        (result,) = step.results
        body, _ = trace(lambda *arrays: function(*arrays).astype(result.aval.dtype), *(one.aval for one in operands))
        (restated,) = self._add(body, operands, step.origin)
        self.steps.append(Step(None, [restated], [result], step.origin, is_optional=is_optional))

    def _constant(self, value: Any, aval: Any) -> ModelNode:
        key = (np.asarray(value).tobytes(), aval.dtype) if not (aval.shape or isinstance(value, Array)) else id(value)
        if key not in self._made:
            self._made[key] = [ModelNode.known(aval, value)]
        return self._made[key][0]

    def _add(self, body: Body, operands: Sequence[ModelNode], origin: tuple[JaxprEqn, ...]) -> list[ModelNode]:
        variables = body.jaxpr.invars
        constants = [self._constant(value, var.aval) for value, var in zip(body.constants, variables, strict=False)]
        nodes = dict(zip(variables, [*constants, *operands], strict=True))

        def read(atoms: Sequence[Any]) -> list[ModelNode]:
            return [self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else nodes[atom] for atom in atoms]

        for equation in body.jaxpr.eqns:
            results = self._results(equation, read(equation.invars), (*origin, equation))
            nodes.update(zip(equation.outvars, results, strict=True))
        return read(body.jaxpr.outvars)

    def _results(self, equation: JaxprEqn, operands: list[ModelNode], origin: tuple[JaxprEqn, ...]) -> list[ModelNode]:
        if equation.primitive.name == "pvary":  # It would hide patterns, and `Plan.run` casts each operand itself.
            return operands
        kind = functools.reduce(operator.or_, (operand.kind for operand in operands), Kind.CONSTANT)
        if Kind.VARYING in kind and (inner := _opened(equation)):
            return self._add(inner, operands, origin)
        if not kind and "log" in primitive_names(equation):
            kind = Kind.INFINITE
        key: Hashable = (equation.primitive, *operands, *equation.params.items())
        try:
            if key in self._made and not equation.effects:
                return self._made[key]
        except TypeError:
            key = object()
        step = Step(equation, operands, [], origin)
        step.results = self._made[key] = [ModelNode(var.aval, kind, step) for var in equation.outvars]
        self.steps.append(step)
        if Kind.VARYING in kind:
            self._open_scan(step) if step.name == "scan" else self._visit(self, step)
        return step.results

    def _open_scan(self, step: Step) -> None:
        """Give a scan the graph of its body, in which each carry has the kinds that it has at any step."""
        loop, kinds = ScanLoop.of(step.origin[-1]), [operand.kind for operand in step.operands]
        values = [operand.value if place < loop.fixed else None for place, operand in enumerate(step.operands)]
        carried, variables = slice(loop.fixed, loop.fixed + loop.carried), loop.body.arguments
        while True:
            inputs = [
                ModelNode(v.aval, kind, value=value) for v, kind, value in zip(variables, kinds, values, strict=True)
            ]
            step.body = Graph(loop.body, inputs, self._visit, step.origin)
            grown = [old | new.kind for old, new in zip(kinds[carried], step.body.outputs, strict=False)]
            if grown == kinds[carried]:
                break
            kinds[carried] = grown
        for place, (result, output) in enumerate(zip(step.results, step.body.outputs, strict=True)):
            result.kind = grown[place] if place < loop.carried else output.kind


def _opened(equation: JaxprEqn) -> Body | None:
    """The function that takes the place of a call or a branch."""
    is_custom = equation.primitive.name.startswith("custom")
    if is_custom and not any(inner.primitive.name in _CURVED for inner in equations_within(equation)):
        return None
    return called(without_cond(equation)) or lowered(equation)
