"""Which steps of a model's graph its results need, once each recognised function stands in for what it restates."""

import collections
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxcone.backend.jaxprs import Body, ScanLoop
from jaxcone.backend.varying import vary_like
from jaxcone.modelling.convex.definition import Atom
from jaxcone.modelling.convex.graph import Graph, Kind, ModelNode, Step
from jaxcone.modelling.convex.recognition import recognise
from jaxcone.modelling.convex.views import View, exponent, named
from jaxcone.modelling.linearity import linear_operands

Rule = Callable[[Step, list[Any], Any], tuple[list[Any], Any]]
"""From a step, its operands and what it is given from outside: its results, and what it sends out, or None."""


class Usage(NamedTuple):
    """A result of the model that needs an array, and whether any needs it `inside` a constraint or a function."""

    result: int
    inside: bool


class Planned(NamedTuple):
    """A step that runs, its number among all those, its use, and the lengths of the scans around it."""

    step: Step
    number: int
    use: Usage
    lengths: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its first result over all rounds of those scans."""
        return (*self.lengths, *self.step.results[0].aval.shape)


class Limit(NamedTuple):
    """A result that is a limit minus one function, entry by entry.

    Attributes:
        scalings: the products and quotients with constants on the way from the function to the result.
        is_constant: whether the limit is independent of the unknown.
    """

    function: Step
    scalings: list[Step]
    is_constant: bool


class Plan:
    """The needed steps of an objective or of constraints, whose last argument is the unknown.

    Attributes:
        steps: what is known of each step that runs, also inside scans.
        functions: the steps that are convex or concave functions of the unknown.
        products: the products that stay as they are, and go to `P`.
        refused: the steps that are none of those and are not linear.
    """

    def __init__(self, body: Body, is_objective: bool) -> None:
        inputs = [
            ModelNode(var.aval, Kind.TRACED) if isinstance(c, jax.core.Tracer) else ModelNode.known(var.aval, c)
            for c, var in zip(body.constants, body.jaxpr.invars, strict=False)
        ]
        self.graph = Graph(Body(body.jaxpr, []), [*inputs, ModelNode(body.arguments[0].aval, Kind.VARYING)], recognise)
        self._kept: dict[Graph, list[tuple[Step, Usage]]] = {}
        self._scanned: dict[Step, tuple[list[bool], list[bool]]] = {}
        self._select(self.graph, [Usage(place, not is_objective) for place in range(len(self.graph.outputs))])
        listed = enumerate(self._listed(self.graph, ()))
        self.steps = {step: Planned(step, number, use, lengths) for number, (step, use, lengths) in listed}
        curved = [one for one in self.steps.values() if _is_curved(one.step)]
        self.functions = [one for one in curved if isinstance(one.step.mark, Atom)]
        self.products = [one for one in curved if _is_product(one.step) and not one.use.inside]
        self.refused = [one for one in curved if one not in self.functions and one not in self.products]

    def _select(self, graph: Graph, wanted: Sequence[Usage | None]) -> dict[ModelNode, Usage]:
        """Keep the steps that the `wanted` outputs need, and return the use of every node that no kept step makes."""
        uses: dict[ModelNode, Usage] = {}

        def need(nodes: Sequence[ModelNode], more: Sequence[Usage | None]) -> None:
            uses.update(
                (node, use) for node, new in zip(nodes, more, strict=True) if (use := _both(uses.get(node), new))
            )

        need(graph.outputs, wanted)
        self._kept[graph] = kept = []
        for step in reversed(graph.steps):
            of_results = [uses.get(result) for result in step.results]
            if not (use := _both(*of_results)) or (step.is_optional and not use.inside):
                continue
            kept.append((step, use))
            for result in step.results:
                uses.pop(result, None)
            of_operands = [use._replace(inside=use.inside or _is_curved(step))] * len(step.operands)
            need(step.operands, self._select_scan(step, step.body, of_results) if step.body else of_operands)
        kept.reverse()
        return uses

    def _select_scan(self, step: Step, body: Graph, wanted: list[Usage | None]) -> list[Usage | None]:
        _, _, _, fixed, count = ScanLoop.of(step.origin[-1])
        while True:
            uses = list(map(self._select(body, wanted).get, body.inputs))
            carried = list(map(_both, wanted, uses[fixed : fixed + count]))
            if carried == wanted[:count]:
                uses[fixed : fixed + count] = carried
                self._scanned[step] = list(map(bool, uses)), list(map(bool, wanted))
                return uses
            wanted[:count] = carried

    def _listed(self, graph: Graph, lengths: tuple[int, ...]) -> Iterator[tuple[Step, Usage, tuple[int, ...]]]:
        for step, use in self._kept[graph]:
            yield step, use, lengths
            if step.body:
                yield from self._listed(step.body, (*lengths, ScanLoop.of(step.origin[-1]).length))

    def limit(self, place: int) -> Limit | None:
        """How a result is a limit on one function that `takes_limit` and that nothing else reads, if it is."""
        steps = [step for step, _ in self._kept[self.graph]]
        makers = {result: step for step in steps for result in step.results}
        readers = collections.Counter([*self.graph.outputs, *(node for step in steps for node in step.operands)])
        node, scalings, is_constant = self.graph.outputs[place], list[Step](), True
        while node in makers and readers[node] == 1 and node.aval.size == self.graph.outputs[place].aval.size:
            step = makers[node]
            if isinstance(step.mark, Atom):
                return Limit(step, scalings, is_constant) if step.mark.takes_limit and _is_curved(step) else None
            curved = [operand for operand in step.operands if Kind.CURVED in operand.kind]
            if len(curved) != 1 or not _keeps_order(step):
                break
            scalings += [step] * (step.name in ("mul", "div"))
            node, is_constant = curved[0], is_constant and len(step.varying) == 1
        return None

    def run(
        self, inputs: Sequence[Any], rule: Rule, given: dict[int, Any], cast: Any = lambda value, node: value
    ) -> tuple[list[Any], dict[int, Any]]:
        """The results by `rule`, and what it sent out. That and what is `given` go by the numbers of the steps.

        Both have an axis in front for each scan around a step. `cast` gives a carry the form that its node has.
        """
        return self._run(self.graph, inputs, rule, given, cast)

    def _run(self, graph: Graph, inputs: Any, rule: Rule, given: dict[int, Any], cast: Any) -> tuple[Any, Any]:
        values, sent = dict(zip(graph.inputs, inputs, strict=True)), dict[int, Any]()
        for step, _ in self._kept[graph]:
            results = operands = [values.get(node, node.value) for node in step.operands]
            if step.body:
                results, more = self._scan(step, step.body, _as_traced(step, operands), rule, given, cast)
                sent |= more
            elif step.equation is not None:
                number = self.steps[step].number
                results, sent[number] = rule(step, _as_traced(step, operands), given.get(number))
            values.update(zip(step.results, map(cast, results, step.results), strict=True))
        return [values.get(node, node.value) for node in graph.outputs], sent

    def _scan(self, step: Step, body: Graph, operands: Any, rule: Rule, given: dict[int, Any], cast: Any) -> Any:
        loop, (reads, writes) = ScanLoop.of(step.origin[-1]), self._scanned[step]
        fixed, first, rows = loop.split([value if used else None for value, used in zip(operands, reads, strict=True)])
        carried = loop.split(body.inputs)[1]

        def carry(values: Sequence[Any]) -> list[Any]:
            triples = zip(values, carried, writes, strict=False)
            return [vary_like(cast(value, node), node.aval) if used else None for value, node, used in triples]

        def advance(old: list[Any], row: Any) -> Any:
            outputs, sent = self._run(body, [*fixed, *old, *row[0]], rule, row[1], cast)
            stacked = [value if used else None for value, used in zip(outputs, writes, strict=True)][loop.carried :]
            return carry(outputs), (stacked, sent)

        numbers = {self.steps[inner].number for inner, *_ in self._listed(body, ())}
        along = rows, {number: value for number, value in given.items() if number in numbers}
        last, (stacked, sent) = lax.scan(advance, carry(first), along, loop.length, loop.reverse)
        return [*last, *stacked], sent


_ENTRYWISE = ("", "add", "sub", "neg", "mul", "div", "convert_element_type", "broadcast_in_dim", "reshape")


def _as_traced(step: Step, operands: Sequence[Any]) -> list[Any]:
    """The operands of a step, cast to vary over the axes of a `shard_map` as they did when it was traced."""
    return [vary_like(operand, atom.aval) for operand, atom in zip(operands, step.origin[-1].invars, strict=True)]


def _keeps_order(step: Step) -> bool:
    """Whether a step acts entry by entry. A reshape and a broadcast have parameters by which they also transpose."""
    params = step.equation.params if step.equation else {}
    axes = list(params.get("dimensions") or params.get("broadcast_dimensions", ()))
    return step.name in _ENTRYWISE and axes == sorted(axes)


def _both(*uses: Usage | None) -> Usage | None:
    some = [use for use in uses if use]
    return Usage(min(use.result for use in some), any(use.inside for use in some)) if some else None


def _is_curved(step: Step) -> bool:
    """Whether a step is an operation on the unknown that is not linear."""
    return bool(step.equation and not step.body and step.varying and not linear_operands(step.equation, step.varying))


def _is_product(step: Step) -> bool:
    result = step.results[0]
    return step.name in ("mul", "dot_general") or exponent(View(result, named(result.aval.shape))) == 2
