"""Replace each convex function of a plan by its cone form, which adds unknowns and constraints."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.jaxprs import bind
from jaxcone.cones import Exponential, Nonnegative
from jaxcone.cones.interface import Cone, by_cone
from jaxcone.modelling.constraints import Constraint
from jaxcone.modelling.convex import atoms
from jaxcone.modelling.convex.graph import Kind, Step
from jaxcone.modelling.convex.plan import Limit, Plan, Planned


class _FilledForm:
    """A `Form` that takes its unknowns from those `given`, or with None from their optimal values."""

    def __init__(self, function: Planned, optimum: Callable[[], Array], given: Sequence[Array] | None) -> None:
        self._function, self._optimum, self._given = function, optimum, given
        self.unknowns: list[Array] = []
        self.cones: list[Cone] = []
        self.expressions: list[Array] = []

    def varies(self, place: int) -> bool:
        return self._function.step.operands[place].varies

    def bound(self) -> Array:
        return self.unknown(self._optimum)

    def unknown(self, optimum: Callable[[], Array]) -> Array:
        self.unknowns.append(optimum() if self._given is None else self._given[len(self.unknowns)])
        return self.unknowns[-1]

    def require(self, cone: Cone, expression: Array) -> None:
        self.cones.append(cone)
        self.expressions.append(expression)

    def squares(self, u: Array) -> Array:
        if not self._function.use.inside:
            return atoms.sum_of_squares(u)
        t = self.unknown(lambda: atoms.sum_of_squares(u))
        atoms.squares_within_product(self, u, t, 1)
        return t


class Lifted(NamedTuple):
    """A plan's results as affine or quadratic functions of all the unknowns.

    Attributes:
        limits: by its place, the constraint that stands in for a result which is a `Limit`.
        rates: for each of those, how fast the bound on its function moves with the result.
        epigraphs: the new constraints, in one stack for each kind of cone.
    """

    results: list[Array]
    limits: dict[int, Constraint]
    rates: dict[int, Array]
    epigraphs: list[Constraint]


class Lifting:
    """The cone forms of the entries of a plan's functions that are read. `size` counts their new unknowns."""

    def __init__(self, plan: Plan, is_read: dict[int, Any], inequalities: Sequence[int]) -> None:
        self._plan, self._is_read = plan, is_read
        # A weight or a square's bound would make the limit's row nonlinear in the unknown.
        self.limits = {
            place: limit
            for place in inequalities
            if (limit := plan.limit(place))
            and (limit.is_constant or not (limit.scalings or limit.function.mark is atoms.squared_norm))
        }
        self._limited = {limit.function for limit in self.limits.values()}
        self._functions = {one.step: one for one in plan.functions if one.step not in self._limited}
        self._cones: dict[int, list[Cone]] = {}
        kinds = jax.eval_shape(lambda *inputs: self._run(inputs, None)[1], *(node.aval for node in plan.graph.inputs))
        self._unknowns = {one.number: kinds[one.number][0] for one in self._functions.values()}
        self.size = sum(
            int(is_read[number].sum()) * math.prod(kind.shape[is_read[number].ndim :])
            for number, some in self._unknowns.items()
            for kind in some
        )

    def _run(self, inputs: Sequence[Any], unknowns: dict[int, list[Array]] | None) -> tuple[list[Array], Any]:
        """The results with the limited functions at 0. Those and their scalings send out operands, the rest forms."""
        scalings = {step for limit in self.limits.values() for step in limit.scalings}

        def rule(step: Step, operands: list[Any], given: Any) -> tuple[list[Any], Any]:
            aval = step.results[0].aval if step.results else None
            if step in self._limited:
                return [jnp.zeros(aval.shape, aval.dtype)], operands  # type: ignore[union-attr]
            if step not in self._functions:
                return bind(step.origin[-1], *operands), operands if step in scalings else None
            operands = list(map(jnp.asarray, operands))
            form = _FilledForm(self._functions[step], lambda: step.mark.value(*operands), given)
            result = step.mark.form(form, *operands)
            self._cones[self._functions[step].number] = form.cones
            return [result], (form.unknowns, form.expressions)

        return self._plan.run(inputs, rule, unknowns or {})

    def _read(self, number: int, array: Array) -> Array:
        """The entries of a function's array that are read, along one first axis."""
        is_read = self._is_read[number]
        array = array.reshape(is_read.size, *array.shape[is_read.ndim :])
        return array if is_read.all() else array[np.flatnonzero(is_read)]

    def optimal(self, constants: Sequence[Any], x: Array) -> Array:
        """The new unknowns at which every form is tight."""
        sent = self._run([*constants, x], None)[1]
        parts = [self._read(number, array).ravel() for number in self._unknowns for array in sent[number][0]]
        return jnp.concatenate([x[:0], *(part.astype(x.dtype) for part in parts)])

    def spread(self, flags: dict[int, Array]) -> Array:
        """A flag for each entry of each function, repeated for its new unknowns."""
        pairs = ((number, kind) for number, some in self._unknowns.items() for kind in some)
        return jnp.concatenate(
            [jnp.zeros(0, bool), *(self._read(k, by_cone(flags[k], v.shape)).ravel() for k, v in pairs)]
        )

    def __call__(self, constants: Sequence[Any], x: Array, new: Array, is_read: dict[int, Array] | None) -> Lifted:
        """The results and constraints. An entry that a traced mask leaves out of `is_read` restricts nothing."""
        unknowns, start = {number: list[Array]() for number in self._unknowns}, 0
        for number, kind in ((number, kind) for number, some in self._unknowns.items() for kind in some):
            used = self._is_read[number]
            own = kind.shape[used.ndim :]
            part = new[start : (start := start + int(used.sum()) * math.prod(own))].reshape(int(used.sum()), *own)
            if not used.all():
                part = jnp.concatenate([jnp.zeros((1, *own), new.dtype), part])[np.cumsum(used) * used.ravel()]
            unknowns[number].append(part.reshape(kind.shape).astype(kind.dtype))
        results, sent = self._run([*constants, x], unknowns)

        @functools.cache
        def at_zero() -> dict[int, Any]:
            x_zero, zeros = jax.tree.map(jnp.zeros_like, (x, unknowns))
            return self._run([*constants, x_zero], zeros)[1]

        stacks: dict[Any, list[Array]] = {}
        for step, number, _, _ in self._functions.values():
            may_be_masked = step.mark in (atoms.exp, atoms.logsumexp) and Kind.INFINITE in step.operands[0].kind
            for place, (cone, expression) in enumerate(zip(self._cones[number], sent[number][1], strict=True)):
                if may_be_masked and isinstance(cone, Exponential):
                    expression = _unmasked(expression, at_zero()[number][1][place])
                if is_read is not None:
                    centre = cone.centre(jnp.zeros(expression.shape, expression.dtype))
                    expression = jnp.where(by_cone(is_read[number], expression.shape), expression, centre)
                shape = expression.shape[expression.ndim - cone.axes :]
                stack = self._read(number, expression).reshape(-1, *shape)
                stacks.setdefault((cone, shape, stack.dtype), []).append(stack)
        limits, rates = {}, {}
        for place, limit in self.limits.items():
            limits[place], rates[place] = self._limit(limit, results[place], sent)
        epigraphs = [Constraint(cone, jnp.concatenate(stack)) for (cone, _, _), stack in stacks.items()]
        return Lifted(results, limits, rates, epigraphs)

    def _limit(self, limit: Limit, rest: Array, sent: dict[int, Any]) -> tuple[Constraint, Array]:
        """The function's form with the limit in place of a new unknown, and that bound's slope in the `rest`."""
        function, weight = limit.function.mark, jnp.ones_like(rest)
        for step in limit.scalings:
            factor = sent[self._plan.steps[step].number][1 - step.varying[0]]
            factor = jnp.broadcast_to(jnp.abs(factor), step.results[0].aval.shape).reshape(rest.shape)
            weight = weight * factor if step.name == "mul" else weight / factor
        bound, rate, shape = rest, jnp.ones_like(weight), limit.function.results[0].aval.shape
        (u,) = sent[self._plan.steps[limit.function].number]
        if limit.scalings and function in (atoms.largest, atoms.least):
            # A maximum could meet the bound of −1 below, which stands for a limit that a weight of 0 cannot meet.
            u = jnp.where(((weight == 0) & (rest < 0)).reshape(*shape, 1), 0, u)
        if limit.scalings or function is atoms.squared_norm:
            # No limit, or no weight on the function, leaves a bound of +inf, whose derivatives must not be NaN.
            is_free = (rest == jnp.inf) | ((weight == 0) & (rest >= 0))
            rate = 1 / jnp.where(weight == 0, 1, weight)
            bound = jnp.where(is_free | (weight == 0), jnp.where(is_free, 1, -1), rest) * rate
            if function is atoms.squared_norm:
                root = jnp.sqrt(jnp.where(bound == 0, 1, jnp.abs(bound)))
                function, bound, rate = atoms.norm, jnp.sign(bound) * root, rate / (2 * root)
            bound = jnp.where(is_free, jnp.inf, bound)
        bound = function.curvature * bound.reshape(shape)
        form = _FilledForm(self._plan.steps[limit.function], lambda: bound, [bound])
        function.form(form, u)
        return Constraint(*form.cones, *form.expressions), rate


def _unmasked(expression: Array, at_zero: Array) -> Array:
    """The triples (u, 1, t) of exp(u) ≤ t. Where u is −inf that says t ≥ 0, as (−t, t, t) does in finite numbers."""
    t = expression[..., 2]
    return jnp.where(at_zero[..., :1] == -jnp.inf, atoms.entries(-t, t, t), expression)


def limit_dual(cone: Cone, y: Array, rate: Array) -> Array:
    """The dual of a limit on a function, from the dual of the constraint that stood in for it."""
    return rate * (jnp.sum(y, -1) if isinstance(cone, Nonnegative) else y[..., 0]).reshape(rate.shape)
