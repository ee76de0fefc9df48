"""The matrix G of an objective whose quadratic part is a sum of squares, ‖Gx − h‖²."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.jaxprs import Body, bind
from jaxcone.backend.varying import vary_like
from jaxcone.modelling.convex.atoms import as_real
from jaxcone.modelling.convex.graph import Step
from jaxcone.modelling.convex.plan import Plan


def squared_rows(objective: Body, zero: Array) -> Array | None:
    """G, without a derivative, or None if the objective has a product that is not a square."""
    plan, constants = Plan(objective, is_objective=True), jax.lax.stop_gradient(objective.constants)
    squares = {one.step for one in plan.products if len({one.step.operands[k] for k in one.step.varying}) == 1}
    if plan.refused or plan.functions or not squares or len(squares) < len(plan.products):
        return None

    def rule(step: Step, operands: list[Any], shift: Any) -> tuple[list[Any], Any]:
        results = bind(step.origin[-1], *operands)
        return ([results[0] + shift], operands[0]) if step in squares else (results, None)

    def cost(shifts: dict[int, Array], x: Array) -> tuple[Array, dict[int, Array]]:
        (value,), bases = plan.run([*constants, x], rule, shifts)
        return value, {number: bases[number] for number in shifts}

    shifts = {one.number: jnp.zeros(one.shape, one.step.results[0].aval.dtype) for one in plan.products}
    weights, _ = jax.grad(cost, has_aux=True)(vary_like(shifts, zero), zero)

    def rows(x: Array) -> Array:
        parts = []
        for number, base in cost(shifts, x)[1].items():
            root = jnp.sqrt(jnp.abs(weights[number]))
            parts.append(as_real(jnp.ravel(base * (root if root.shape == base.shape else jnp.max(root)))))
        return jnp.concatenate(parts).astype(zero.dtype)

    return jax.jacfwd(rows)(zero)
