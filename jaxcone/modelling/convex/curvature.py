"""The rules of Grant, Boyd and Ye, "Disciplined convex programming", for each entry of a model.

They run once while tracing, where a broken rule raises. If the model has traced data they also run with the solve.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.jaxprs import bind
from jaxcone.backend.varying import vary_like
from jaxcone.cones import Nonnegative, SecondOrder
from jaxcone.modelling.convex.definition import Atom, Requirement, Slope
from jaxcone.modelling.convex.graph import Kind, ModelNode, Step
from jaxcone.modelling.convex.plan import Plan
from jaxcone.modelling.convex.signs import PRODUCTS, Facts, facts_of, selects_by_traced, through_linear

Demand = Any
"""What a result has to be: 1 for convex, −1 for concave, or the cone that it lies in."""

DOMAIN = -1
"""The place of a `Breach` by an argument that is not known to be nonnegative."""


class Breach(NamedTuple):
    """Where a rule can break: at an operand of the step with this number, or with a step of −1 at a result."""

    step: int
    place: int


class Findings(NamedTuple):
    """Whether each rule is broken, and which entries of each function the results read."""

    broken: dict[Breach, Array]
    is_read: dict[int, Array]


class Rules:
    """The rules for one plan.

    Attributes:
        has_traced_selection, has_traced_weight: whether a run while tracing met a function under a mask or an index of
            unknown value, and under such a weight.
    """

    def __init__(self, plan: Plan, demands: Sequence[Demand]) -> None:
        self.plan, self.demands, self.has_traced_selection, self.has_traced_weight = plan, demands, False, False

    @property
    def reads_traced(self) -> bool:
        """Whether traced data can break a rule. Those that are only in affine expressions cannot."""
        pairs = zip(self.plan.graph.outputs, self.demands, strict=False)
        signed = [node for node, demand in pairs if isinstance(demand, SecondOrder) and Kind.CURVED in node.kind]
        for step in (step for step in self.plan.steps if step.mark):
            always = isinstance(step.mark, Requirement) or step.mark.needs_nonnegative
            signed += [node for node in step.operands if always or Kind.CURVED in node.kind]
        return self.has_traced_selection or self.has_traced_weight or any(Kind.TRACED in node.kind for node in signed)

    def seeds(self, first: Array | int = 0) -> dict[int, Any]:
        """Ones for the entries of every function, from the step numbered `first` on, and zeros before."""
        seeds = {
            one.number: jnp.full(one.shape, one.number >= first, one.step.results[0].aval.dtype)
            for one in self.plan.functions
        }
        return vary_like(seeds, self.plan.graph.inputs[-1].aval)

    def findings(
        self, constants: Sequence[Any], signs: Any, seeds: dict[int, Any], by_weight: bool = False
    ) -> Findings:
        """Apply the rules. `signs` says where the unknown may be positive, and where negative."""

        def reach(seeds: dict[int, Any]) -> tuple[Any, Any]:
            results, masks = self._run(constants, signs, seeds, by_weight)
            return sum((one.reach.sum() for one in results if isinstance(one, Facts)), 0.0), (results, masks)

        slopes, (results, masks) = jax.grad(reach, has_aux=True)(seeds)
        is_read = {number: slope != 0 for number, slope in slopes.items()}
        broken = {
            Breach(number, place): jnp.any(mask & is_read.get(number, True))
            for number, by_place in masks.items()
            for place, mask in (by_place or {}).items()
        }
        for place, (result, demand) in enumerate(zip(results, self.demands, strict=False)):
            if isinstance(result, Facts):
                broken[Breach(-1, place)] = jnp.any(_misses(result, demand))
        return Findings(broken, is_read)

    def signs_from_bounds(self, constants: Sequence[Any], like: Array) -> tuple[Array, Array]:
        """Where the unknown may be positive, and where negative, by the inequalities that have one entry of it."""

        def bounded(signs: tuple[Array, Array]) -> Any:
            results, total = self._run(constants, signs, self.seeds(), False)[0], jnp.zeros((), like.dtype)
            for result, demand in zip(results, self.demands, strict=False):
                if isinstance(result, Facts) and isinstance(demand, Nonnegative):
                    positive = result.terms[..., 0]
                    total += jnp.sum(jnp.where((positive == 1) & (result.reach == 0), positive, 0))
            return total

        from_below, from_above = jax.grad(bounded)((jnp.ones_like(like), jnp.ones_like(like)))
        return from_above == 0, from_below == 0

    def _run(self, constants: Sequence[Any], signs: Any, seeds: dict[int, Any], by_weight: bool) -> tuple[Any, Any]:
        is_tracing = any(constant is None for constant in constants)
        products = {one.step for one in self.plan.products}

        def cast(value: Any, node: ModelNode) -> Any:
            return facts_of(value, node) if node.varies else None if is_tracing and Kind.TRACED in node.kind else value

        def rule(step: Step, operands: list[Any], seed: Any) -> tuple[list[Any], Any]:
            if not step.varying:
                masks = {0: ~operands[0]} if isinstance(step.mark, Requirement) and operands[0] is not None else None
                is_known = all(operand is not None for operand in operands)
                return bind(step.origin[-1], *operands) if is_known else [None] * len(step.results), masks
            if isinstance(step.mark, Atom):
                return _through_function(step, list(map(facts_of, operands, step.operands)), seed)
            if step in products:
                return [Facts.of(step.results[0], 2, 2)], {k: operands[k].reach > 0 for k in step.varying}
            if Kind.CURVED in step.results[0].kind:
                self.has_traced_selection |= selects_by_traced(step, operands)
                self.has_traced_weight |= step.name in PRODUCTS and any(operand is None for operand in operands)
            return through_linear(step, operands, by_weight), None

        return self.plan.run([*constants, Facts.of(self.plan.graph.inputs[-1], *signs)], rule, seeds, cast)


def _through_function(step: Step, arguments: list[Facts], seed: Array) -> tuple[list[Facts], dict[int, Array]]:
    """The facts of a function's result, and the entries at which each argument breaks the rule of composition."""
    function, result = step.mark, step.results[0]
    masks, reach = {}, seed
    for place, (facts, slope) in enumerate(zip(arguments, function.slopes, strict=True)):
        own = tuple(range(result.aval.ndim, facts.reach.ndim))
        wrong = _is_against(facts, slope, function.curvature) | (slope is Slope.FIXED and step.operands[place].varies)
        masks[place], reach = jnp.any(wrong, own), reach + jnp.sum(facts.reach, own)
    positive, negative, _, _ = arguments[0].flags
    if function.needs_nonnegative:
        masks[DOMAIN] = negative
    convex, concave = (seed, 0) if function.curvature > 0 else (0, seed)
    positive, negative = function.signs(positive, negative)
    return [Facts.of(result, positive, negative, convex, concave, reach)], masks


def _is_against(facts: Facts, slope: Slope, curvature: int) -> Array:
    """Where an argument keeps a function of this slope from having this curvature."""
    positive, negative, convex, concave = facts.flags
    along, against = (convex, concave) if curvature > 0 else (concave, convex)
    if slope is Slope.BY_SIGN:
        return (along & negative) | (against & positive)
    return {Slope.INCREASING: against, Slope.DECREASING: along}.get(slope, facts.reach > 0)


def _misses(facts: Facts, demand: Demand) -> Array:
    """Where a result is not what it has to be. A second-order cone is a norm below a concave first entry."""
    if isinstance(demand, int | Nonnegative):
        return _is_against(facts, Slope.INCREASING, demand if isinstance(demand, int) else -1)
    if isinstance(demand, SecondOrder):
        limit, vector = _is_against(facts, Slope.DECREASING, 1), _is_against(facts, Slope.BY_SIGN, 1)
        return jnp.concatenate([limit[..., :1], vector[..., 1:]], -1)
    return facts.reach > 0
