"""A whole model with its convex functions proved and replaced, and the way back to the user's constraints."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.graft import graft
from jaxcone.backend.jaxprs import bind
from jaxcone.backend.meshes import explicit_again
from jaxcone.backend.relaid import batchable
from jaxcone.cones import Nonnegative
from jaxcone.cones.interface import by_cone
from jaxcone.cones.structure import Layout
from jaxcone.core.numerics import largest_entry
from jaxcone.core.pytrees import PyTree, flattened
from jaxcone.modelling.convex.curvature import Rules
from jaxcone.modelling.convex.definition import Atom
from jaxcone.modelling.convex.graph import Kind, Step
from jaxcone.modelling.convex.lifting import Lifted, Lifting, limit_dual
from jaxcone.modelling.convex.plan import Plan, Rule
from jaxcone.modelling.convex.proof import Constants, proved
from jaxcone.modelling.model import Model


class Epigraphs:
    """The unknowns are the user's, then those of the objective's functions, and then those of the constraints'.

    It holds no traced value, so its methods take the `constants` that the model's functions close over.

    Attributes:
        size: the number of all unknowns.
        curved: the places of the constraints that hold a convex or concave function.
    """

    def __init__(self, model: Model) -> None:
        outline, bodies = model.outline, (model.objective, model.constraints)
        plans = Plan(model.objective, is_objective=True), Plan(model.constraints, is_objective=False)
        cones = Layout.of(outline.constraints.unflatten(range(outline.constraints.num_leaves))[1]).cones
        parts = Rules(plans[0], [-1 if outline.maximize else 1]), Rules(plans[1], cones)
        self._proof, findings = proved(parts, [body.constants for body in bodies], outline.names)
        inequalities = [place for place, cone in enumerate(cones) if isinstance(cone, Nonnegative)]
        self._liftings = (
            Lifting(plans[0], findings[0].is_read, []),
            Lifting(plans[1], findings[1].is_read, inequalities),
        )
        self._outline, self._plans = outline, plans
        self.size = outline.unknown.size + sum(one.size for one in self._liftings)
        self.curved = [
            k for k, node in enumerate(plans[1].graph.outputs[: outline.expressions]) if Kind.CURVED in node.kind
        ]

    def checked(self, constants: Constants) -> tuple[Array | None, list[Any]]:
        """The `Proof.fault` of the traced data, if they can have one, and the entries that their masks leave in use."""
        if not (self._proof.uses_bounds or any(rules.reads_traced for rules in self._proof.parts)):
            return None, [None, None]
        findings = self._proof.findings(jax.lax.stop_gradient(constants))
        pairs = zip(findings, self._proof.parts, strict=True)
        in_use = [one.is_read if rules.has_traced_selection else None for one, rules in pairs]
        return self._proof.fault(findings), in_use

    def _lifted(self, part: int, constants: Constants, in_use: list[Any], z: Array) -> Lifted:
        x, *new = jnp.split(z, [self._outline.unknown.size, self.size - self._liftings[1].size])
        return self._liftings[part](constants[part], x, new[part], in_use[part])

    def objective(self, constants: Constants, z: Array) -> Array:
        """The objective, which is at most quadratic."""
        return self._lifted(0, constants, [None], z).results[0]

    def constraints(self, constants: Constants, in_use: list[Any], z: Array) -> tuple[PyTree, PyTree, dict[int, Array]]:
        """The affine expressions, their cones, and the `Lifted.rates`."""
        first, second = (self._lifted(part, constants, in_use, z) for part in (0, 1))
        expressions, cone = self._outline.constraints.unflatten(second.results)
        layout, epigraphs = Layout.of(cone), [*first.epigraphs, *second.epigraphs]

        def tree(leaves: Any, field: str) -> PyTree:
            own = [getattr(second.limits[k], field) if k in second.limits else leaf for k, leaf in enumerate(leaves)]
            return {"constraints": layout.join(own), "epigraphs": [getattr(one, field) for one in epigraphs]}

        return tree(jax.tree.leaves(expressions), "expression"), tree(layout.cones, "cone"), second.rates

    def completed(self, constants: Constants, x: Array) -> Array:
        """The user's unknowns, and then the values at which every cone form is tight, where those are finite."""
        new = [lifting.optimal(some, x) for lifting, some in zip(self._liftings, constants, strict=True)]
        return jnp.concatenate([x, *(jnp.where(jnp.isfinite(part), part, 0) for part in new)])

    @property
    def has_traced_weight(self) -> bool:
        """Whether a function in the objective has a traced weight."""
        return self._proof.parts[0].has_traced_weight

    def without_weight(self, constants: Constants, z: Array, usable: Array) -> tuple[Array, Array]:
        """What the derivative in a weight of 0 needs, since nothing then holds that function's new unknowns down.

        Returns:
            `z` with those unknowns tight, and zeros that move with the weight as the objective's gradient does.
        """
        rules, lifting, n = self._proof.parts[0], self._liftings[0], self._outline.unknown.size
        fixed, held = jax.lax.stop_gradient(constants[0]), [_held_unless(usable, one) for one in constants[0]]
        is_read = rules.findings(fixed, (True, True), rules.seeds(), by_weight=True).is_read
        is_loose = jax.tree.map(jnp.logical_not, is_read)
        rule = functools.partial(_with_finite_slope, unit=jnp.minimum(1, largest_entry(z[:n])))

        def gradient(moves: dict[int, Array]) -> Array:
            return jax.grad(lambda x: rules.plan.run([*held, x], rule, moves)[0][0])(z[:n])

        slope = gradient(is_loose) - gradient(jax.tree.map(jnp.zeros_like, is_loose))
        new, tight = z[n : n + lifting.size], lifting.optimal(fixed, z[:n])
        new = jnp.where(lifting.spread(is_loose) & jnp.isfinite(tight), tight, new)
        return z.at[n : n + lifting.size].set(new), jnp.pad(jnp.where(jnp.isfinite(slope), slope, 0), (0, len(z) - n))

    def slacks(self, constants: Constants, x: Array, s: PyTree, is_point: Array) -> PyTree:
        """The user's slacks. A new unknown need not be tight, so a curved constraint's slack is its value at `x`."""
        leaves, structure = flattened(s["constraints"])

        def values(inputs: list[Any], rule: Rule) -> list[Array]:
            results, _ = self._plans[1].run(inputs, rule, {})
            return [results[k] for k in self.curved]

        def guarded(inputs: list[Any], is_point: Array) -> list[Array]:
            """The derivative of a failed instance is cut off here, before a function can make it NaN."""
            held = [_held_unless(is_point, one) for one in inputs]
            return explicit_again(batchable(lambda held: values(held, _with_finite_slope)), held)

        # The guard gives each instance of a batch its own copy of the constants, so only a derivative pays for it.
        inputs = [*constants[1], x]
        found = (
            graft(values(jax.lax.stop_gradient(inputs), _as_written), guarded, inputs, is_point) if self.curved else []
        )
        for k, value in zip(self.curved, found, strict=True):
            value = jnp.where(is_point & jnp.isfinite(value), value, 0).astype(leaves[k].dtype)
            is_inequality = isinstance(self._proof.parts[1].demands[k], Nonnegative)
            leaves[k] = jnp.where(value < 0, 0, value) if is_inequality else value
        return structure.unflatten(leaves)

    def merged(self, given: PyTree, hidden: PyTree) -> PyTree:
        """The program's slack or dual: the user's for each affine constraint, and else the `hidden` one."""
        leaves, structure = flattened(hidden["constraints"])
        pairs = enumerate(zip(leaves, structure.flatten_up_to(given), strict=True))
        return hidden | {"constraints": structure.unflatten(pair[k not in self.curved] for k, pair in pairs)}

    def duals(self, cone: PyTree, y: PyTree, rates: dict[int, Array]) -> PyTree:
        """The user's duals."""
        (leaves, structure), cones = flattened(y["constraints"]), Layout.of(cone["constraints"]).cones
        pairs = enumerate(zip(cones, leaves, strict=True))
        return structure.unflatten(
            limit_dual(*pair, rates[k].astype(pair[1].dtype)) if k in rates else pair[1] for k, pair in pairs
        )


def _held_unless(moves: Array, array: Any) -> Any:
    is_real = jnp.issubdtype(array.dtype, jnp.inexact)
    return jnp.where(by_cone(moves, array.shape), array, jax.lax.stop_gradient(array)) if is_real else array


def _as_written(step: Step, operands: list[Any], _: Any = None) -> tuple[list[Any], None]:
    return bind(step.origin[-1], *operands), None


def _with_finite_slope(step: Step, operands: list[Any], moves: Any, unit: Any = None) -> tuple[list[Any], None]:
    """The rule by which an entry of a function has a derivative only if its slope is finite and it `moves`.

    The slope of `sqrt` or `log` is infinite at 0, where even a cotangent of 0 would become NaN and spoil all others.
    Given the `unit` of the unknown, an entry at the edge of its domain but for rounding has none either. Its cone is
    then active, and already carries the derivative in the entry's weight.
    """
    if not (isinstance(step.mark, Atom) and step.varying):
        return _as_written(step, operands)

    def function(arrays: list[Array]) -> Array:
        return bind(step.origin[-1], *arrays)[0]

    operands, shape = list(map(jnp.asarray, operands)), step.results[0].aval.shape
    moves = jnp.ones(shape, bool) if moves is None else moves
    for slope in jax.grad(lambda arrays: function(arrays).sum())(jax.lax.stop_gradient(operands)):
        moves &= jnp.isfinite(slope).all(tuple(range(len(shape), slope.ndim)))
    if unit is not None and not step.mark.axes and jnp.isrealobj(operands[0]):
        lowered, near = jax.lax.stop_gradient(operands), float(jnp.finfo(unit.dtype).eps) ** (2 / 3)
        for place in step.varying:
            lowered[place] -= (near * largest_entry(lowered[place], unit)).astype(lowered[place].dtype)
        moves &= jnp.isfinite(function(lowered))
    return [_held_unless(moves, function([_held_unless(moves, one) for one in operands]))], None
