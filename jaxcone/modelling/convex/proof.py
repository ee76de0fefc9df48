"""Prove a model convex while tracing, or raise with the reason."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.jaxprs import run, trace
from jaxcone.backend.relaid import off_the_mesh
from jaxcone.backend.varying import vary_like
from jaxcone.core.status import first_status
from jaxcone.modelling.convex.curvature import DOMAIN, Breach, Findings, Rules
from jaxcone.modelling.convex.refusals import broken_rule, unknown_operation

Constants = Sequence[Sequence[Any]]
"""What the objective closes over, and what the constraints do."""


class Proof(NamedTuple):
    """The rules of the objective and of the constraints, and whether they need the signs that bounds give."""

    parts: tuple[Rules, Rules]
    uses_bounds: bool = False

    def findings(self, constants: Constants, seeds: Any = None, by_weight: bool = False) -> list[Findings]:
        """What the rules find in each part."""
        unknown, signs = self.parts[0].plan.graph.inputs[-1].aval, (True, True)
        if self.uses_bounds:
            zero = vary_like(jnp.zeros(unknown.shape, unknown.dtype), unknown)
            signs = self.parts[1].signs_from_bounds(constants[1], zero)  # type: ignore[assignment]
        seeds = seeds or [rules.seeds() for rules in self.parts]
        return [
            rules.findings(c, signs, s, by_weight) for rules, c, s in zip(self.parts, constants, seeds, strict=True)
        ]

    def owner(self, part: int, breach: Breach) -> int:
        """The number of the result that a breach spoils: 0 for the objective, and from 1 on for the constraints."""
        planned = list(self.parts[part].plan.steps.values())
        return part + (breach.place if breach.step < 0 else planned[breach.step].use.result)

    def fault(self, findings: Sequence[Findings]) -> Array:
        """0 if no rule is broken, and else −1 minus the `owner` of a breach, as `describe_fault` reads it."""
        breaches = [(part, *pair) for part, found in enumerate(findings) for pair in found.broken.items()]
        return first_status(*((flag, -1 - self.owner(part, breach)) for part, breach, flag in breaches), default=0)


def proved(parts: tuple[Rules, Rules], constants: Constants, names: Sequence[str]) -> tuple[Proof, list[Findings]]:
    """The proof, and its findings on the constants that are not traced. `names` has one for each `owner`."""
    for part, rules in enumerate(parts):
        for refused in rules.plan.refused[:1]:
            raise unknown_operation(names[part + refused.use.result], refused.step)
    known = [[None if isinstance(one, jax.core.Tracer) else one for one in some] for some in constants]
    for proof in (Proof(parts), Proof(parts, uses_bounds=True)):
        findings = _evaluated(proof.findings, known)
        breaches = [(k, breach) for k, found in enumerate(findings) for breach, flag in found.broken.items() if flag]
        if not breaches:
            return proof, findings
    part, breach = min(breaches, key=lambda pair: (pair[0], pair[1].step < 0, pair[1]))
    rules, planned = parts[part], list(parts[part].plan.steps.values())

    # The function to blame is the last one without which the rule would hold.
    def breaks_with(constants: Constants, number: Array) -> Array:
        return proof.findings(constants, [one.seeds(number) for one in parts])[part].broken[breach]

    numbers = np.array([one.number for one in rules.plan.functions], np.int32)
    guilty = numbers[_evaluated(jax.vmap(breaks_with, (None, 0)), known, numbers)]
    guilty = guilty[(breach.step < 0) | ((guilty < breach.step) & (breach.place != DOMAIN))]
    outer = planned[breach.step].step if breach.step >= 0 else None
    inner = planned[guilty[-1]].step if len(guilty) else None
    demand = rules.demands[breach.place] if outer is None else None
    raise broken_rule(names[proof.owner(part, breach)], breach, outer, inner, demand)


def _evaluated(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` as NumPy arrays, also inside `jit`. It runs once, so it is compiled without optimisation."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_dtype_promotion("standard"):
        body, shapes = trace(function, *arguments)
        operands = [*body.constants, *jax.tree.leaves(arguments)]
        with off_the_mesh(body.jaxpr) as jaxpr:
            lowered = jax.jit(functools.partial(run, jaxpr)).lower(*operands)
            results = jax.device_get(lowered.compile({"xla_backend_optimization_level": 0})(*operands))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
