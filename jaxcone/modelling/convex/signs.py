"""Carry sign and curvature through the linear steps of a model, entry by entry.

Each is a count of the terms that could break it, so a linear operation carries it by acting on the counts. That is
plain JAX, and runs on traced weights too. While tracing their values are None, and count as whatever suits the model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.jaxprs import bind
from jaxcone.backend.varying import vary_like
from jaxcone.modelling.convex.graph import ModelNode, Step
from jaxcone.modelling.faithful import faithful
from jaxcone.modelling.linearity import linear_operands

_NEGATED = {"neg": 0, "sub": 1, "scatter-sub": 2}
"""The operand that each of these subtracts."""

PRODUCTS = ("mul", "div", "dot_general", "conv_general_dilated", "bcoo_dot_general")


class Facts(NamedTuple):
    """What is known of each entry of an array.

    Attributes:
        terms: along a last axis, how many of its terms may be positive, negative, convex and concave, up to 2.
        reach: a sum over the entries of convex and concave functions that it reads, with weights of any value.
    """

    terms: Array
    reach: Array

    @classmethod
    def of(
        cls, node: ModelNode, positive: Any, negative: Any, convex: Any = 0, concave: Any = 0, reach: Any = 0
    ) -> "Facts":
        """The facts of a node, from anything that broadcasts to its shape."""
        dtype, parts = jnp.finfo(node.aval.dtype).dtype, (positive, negative, convex, concave, reach)
        *terms, reach = (jnp.broadcast_to(jnp.asarray(part).astype(dtype), node.aval.shape) for part in parts)
        return vary_like(cls(jnp.stack(terms, -1), reach), node.aval)

    @property
    def flags(self) -> tuple[Array, ...]:
        """Where it may be positive, negative, convex and concave."""
        return jnp.unstack(self.terms > 0, axis=-1)


def facts_of(value: Any, node: ModelNode) -> Facts:
    """`value` if it is facts already, and else those of a constant."""
    if isinstance(value, Facts):
        return value
    if value is None or jnp.iscomplexobj(value):
        return Facts.of(node, value is not None, value is not None)
    return Facts.of(node, jnp.greater(value, 0), jnp.less(value, 0))


def _mirrored(terms: Array) -> Array:
    """The terms of the negated array."""
    return terms.reshape(*terms.shape[:-1], 2, 2)[..., ::-1].reshape(terms.shape)


def selects_by_traced(step: Step, operands: Sequence[Any]) -> bool:
    """Whether a linear step has a mask or an index whose value is not known."""
    pairs = zip(operands, step.operands, strict=True)
    return any(value is None and not jnp.issubdtype(node.aval.dtype, jnp.inexact) for value, node in pairs)


def through_linear(step: Step, operands: Sequence[Any], by_weight: bool) -> list[Facts]:
    """The facts of a linear step's results. With `by_weight`, a weight of 0 ends the `reach`."""
    equation = faithful(step.origin[-1])
    rule, data = linear_operands(equation, step.varying) or (None, step.varying)
    facts = {place: facts_of(operands[place], step.operands[place]) for place in data}
    is_complex = any(jnp.issubdtype(node.aval.dtype, jnp.complexfloating) for node in (*step.operands, *step.results))
    if step.name == "select_n" and operands[0] is None:
        # The derivative of the reach tells which entries are read, so it has to pass to every case.
        terms, stacked = (jnp.stack(cases) for cases in zip(*facts.values(), strict=True))
        return [Facts(terms.max(0), stacked.sum(0))]
    if rule is None or is_complex or selects_by_traced(step, operands):
        # Any entry may reach any other. Only a selection is known to keep signs.
        total = jnp.concatenate([one.terms.reshape(-1, 4) for one in facts.values()]).sum(0)
        reach = sum(one.reach.sum() for one in facts.values())
        total += _mirrored(total) * (rule is None or is_complex)
        positive, negative, convex, concave = 2 * jnp.minimum(total, 1)
        return [Facts.of(result, positive, negative, convex, concave, reach) for result in step.results]

    def apply(arrays: dict[int, Any], fill: int = 0) -> list[Array]:
        changes = {"fill_value": fill} if "fill_value" in equation.params else {}
        given = [arrays.get(*pair) for pair in enumerate(operands)]
        return bind(equation, *vary_like(given, step.results[0].aval), **changes)

    def on_terms(terms: dict[int, Array], fixed: dict[int, Any]) -> list[Array]:
        return jax.vmap(lambda terms: apply(terms | fixed), -1, -1)(terms)

    if step.name in PRODUCTS:
        ((place, (terms, reach)),), other = facts.items(), 0 if data[0] else 1

        def weights(where: Any) -> dict[int, Array]:
            aval = step.operands[other].aval
            ones = jnp.broadcast_to(jnp.where(where, 1, np.inf if step.name == "div" else 0), aval.shape)
            return {other: ones.astype(aval.dtype)}

        if (weight := operands[other]) is None:
            (terms,) = on_terms({place: jnp.minimum(terms, _mirrored(terms))}, weights(True))
        else:
            (kept,), (turned,) = (on_terms({place: terms}, weights(is_(weight, 0))) for is_ in (jnp.greater, jnp.less))
            terms = kept + _mirrored(turned)
        return [Facts(jnp.minimum(terms, 2), *apply({place: reach} | weights(not by_weight or weight != 0)))]

    if (negated := _NEGATED.get(step.name)) is not None:
        facts[negated] = Facts(-_mirrored(facts[negated].terms), -facts[negated].reach)
    all_terms = on_terms({k: one.terms for k, one in facts.items()}, {})
    reaches = {k: one.reach for k, one in facts.items()}
    if fill := equation.params.get("fill_value"):
        (is_filled,) = apply({0: jnp.zeros_like(reaches[0])}, fill=1)
        all_terms = [all_terms[0] + facts_of(fill * is_filled, step.results[0]).terms]
    return [Facts(jnp.minimum(terms, 2), reach) for terms, reach in zip(all_terms, apply(reaches), strict=True)]
