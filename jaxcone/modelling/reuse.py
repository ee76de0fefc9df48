"""Outside `jit`, formulate a model by compiled code that every later call with the same trace uses again.

Its arrays and most of its numbers become arguments, so new data need no new analysis. What the pattern depends on stays
in the key: the operations, the integers, and the zeros of NumPy arrays.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcone.backend.jaxprs import Body, primitive_names
from jaxcone.core.closures import Operations, content, with_named_literals
from jaxcone.modelling.formulate import Formulation, formulation
from jaxcone.modelling.model import Model, Outline

_STRUCTURAL = (0.0, 0.5, 1.0, 2.0, np.inf)
"""Numbers that stay in the key, since JAX's composite functions are recognised by them."""


@dataclasses.dataclass(frozen=True)
class _Generic:
    """A function without its real data. `fixed` has each integer constant, and each NumPy array's nonzeros."""

    operations: Operations
    fixed: list[Any] = dataclasses.field(compare=False)
    key: Any

    @classmethod
    def of(cls, body: Body) -> tuple["_Generic", list[Any]]:
        jaxpr, constants = with_named_literals(body, _is_data)
        is_data = [isinstance(one, jax.core.Tracer) or jnp.issubdtype(one.dtype, jnp.inexact) for one in constants]
        fixed = [_nonzeros(one) if flag else one for one, flag in zip(constants, is_data, strict=True)]
        data = [one if flag else None for one, flag in zip(constants, is_data, strict=True)]
        return cls(Operations(jaxpr), fixed, content(fixed)), data

    def filled(self, data: list[Any]) -> Body:
        pairs = zip(data, self.fixed, strict=True)
        constants = [
            fixed if one is None else one if fixed is None else jnp.where(fixed, one, 0) for one, fixed in pairs
        ]
        return Body(self.operations.jaxpr, constants)


def _is_data(equation: JaxprEqn, value: np.ndarray) -> bool:
    return bool(value.ndim) or not (equation.primitive.name == "pow" or abs(value) in _STRUCTURAL)


def _nonzeros(constant: Any) -> np.ndarray | None:
    has_lasting_zeros = not isinstance(constant, jax.Array) and constant.ndim and not np.all(constant)
    return np.asarray(constant) != 0 if has_lasting_zeros else None


@jax.jit(static_argnums=(0, 1))
def _formulated(outline: Outline, functions: tuple[_Generic, ...], data: tuple[list[Any], ...]) -> Formulation:
    return formulation(Model(outline, *map(_Generic.filled, functions, data)), None, whiten=True)


def _may_mask(body: Body, names: list[set[str]]) -> bool:
    """Whether `exp` may get a mask from an array's infinities or the logarithm of its zeros, which must stay known.

    `names` has the `primitive_names` of each equation.
    """
    if not any("exp" in some for some in names):
        return False
    pairs = zip(body.jaxpr.invars, body.constants, strict=False)
    arrays = {
        var: np.asarray(one)
        for var, one in pairs
        if not isinstance(one, jax.core.Tracer) and jnp.issubdtype(one.dtype, jnp.floating)
    }
    from_zero = {var for var, array in arrays.items() if not array.all()}
    from_infinity = {var for var, array in arrays.items() if np.isinf(array).any()}
    for equation, some in zip(body.jaxpr.eqns, names, strict=True):
        operands = {atom for atom in equation.invars if not isinstance(atom, Literal)}
        if operands & from_infinity:
            if "exp" in some:
                return True
            from_infinity.update(equation.outvars)
        elif operands & from_zero:
            (from_infinity if some == {"log"} else from_zero).update(equation.outvars)
    return False


def reused(model: Model) -> Formulation | None:
    """The formulation, or None if it depends on the values of the data, as an error's message does."""
    bodies = model.objective, model.constraints
    is_traced = any(isinstance(constant, jax.core.Tracer) for body in bodies for constant in body.constants)
    names = [list(map(primitive_names, body.jaxpr.eqns)) for body in bodies]
    # A rule for derivatives is no part of the key, so an earlier call may have had another.
    if is_traced and any(name.startswith("custom") for of_body in names for some in of_body for name in some):
        return None
    if any(map(_may_mask, bodies, names)):
        return None
    functions, data = zip(*map(_Generic.of, bodies), strict=True)
    try:
        found = _formulated(model.outline, functions, data)
    except ValueError:
        return None
    is_sound = found.fault is None or isinstance(found.fault, jax.core.Tracer) or not np.asarray(found.fault)
    return found if is_sound else None
