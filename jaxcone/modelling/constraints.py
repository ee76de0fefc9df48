"""Constraints: each says that an expression lies in a cone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones import Nonnegative, SecondOrder, Zero
from jaxcone.cones.structure import Layout
from jaxcone.core.inputs import as_array, with_precision, working_dtype
from jaxcone.core.pytrees import PyTree, record


@record
class Constraint:
    """What `within` and its five short forms return. It is a pytree, so `vmap` and `scan` can stack it.

    Its dual y has the shape of `expression` and lies in the dual cone. The Lagrangian of a minimisation is the
    objective minus ⟨y, expression⟩, and that of a maximisation the objective plus it. So adding δ to the expression
    improves the optimal value by ⟨y, δ⟩, to first order.
    """

    cone: PyTree
    expression: PyTree


def within(cone: PyTree, expression: PyTree) -> Constraint:
    """`expression` lies in `cone`, which may be a product. Leading axes make a stack of cones."""
    layout = Layout.of(cone)
    return Constraint(cone, layout.join(layout.arrays("expression", expression, working_dtype([expression]))))


def equal(left: Any, right: Any) -> Constraint:
    """`left == right`, entry by entry. Its expression is `right − left`, which may be complex."""
    return Constraint(Zero(), _difference(right, left, allow_complex=True))


def at_most(left: Any, right: Any) -> Constraint:
    """`left <= right`, entry by entry. Its expression is `right − left`, and a limit of +inf is no limit."""
    return Constraint(Nonnegative(), _difference(right, left))


def at_least(left: Any, right: Any) -> Constraint:
    """`left >= right`, entry by entry. Its expression is `left − right`, and a limit of −inf is no limit."""
    return Constraint(Nonnegative(), _difference(left, right))


def between(lower: Any, value: Any, upper: Any) -> Constraint:
    """`lower <= value <= upper`, entry by entry. Its expression is `value − lower` stacked on `upper − value`."""
    lower, value, upper = _arrays(lower=lower, value=value, upper=upper)
    shape = _broadcast(_broadcast(lower.shape, value.shape, "lower and value"), upper.shape, "value and upper")
    value = jnp.broadcast_to(value, shape)
    return Constraint(Nonnegative(), jnp.stack([_difference(value, lower), _difference(upper, value)]))


def norm_at_most(vector: Any, limit: Any) -> Constraint:
    """The Euclidean norm along the last axis is at most `limit`. Its expression is `limit` and then `vector`."""
    u, t = _arrays(allow_complex=True, vector=vector, limit=limit)
    t = as_array("limit", t)
    if not u.ndim:
        raise ValueError("vector: got a scalar, expected at least one axis")
    u = jnp.concatenate([u.real, u.imag], -1) if jnp.iscomplexobj(u) else u
    stack = _broadcast(u.shape[:-1], t.shape, "vector without its last axis, and limit")
    parts = jnp.broadcast_to(t[..., None], (*stack, 1)), jnp.broadcast_to(u, (*stack, u.shape[-1]))
    return Constraint(SecondOrder(), jnp.concatenate(parts, -1))


def _arrays(allow_complex: bool = False, **values: Any) -> list[Array]:
    dtype = working_dtype(values.values())
    return [with_precision(as_array(name, value, allow_complex=allow_complex), dtype) for name, value in values.items()]


def _broadcast(first: tuple[int, ...], second: tuple[int, ...], names: str) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(first, second)
    except ValueError:
        raise ValueError(f"{names}: got shapes {first} and {second}, expected two that broadcast") from None


def _difference(larger: Any, smaller: Any, allow_complex: bool = False) -> Array:
    first, second = _arrays(allow_complex, **{"one side": larger, "the other side": smaller})
    shape = _broadcast(first.shape, second.shape, "the two sides")
    dtype = np.result_type(first.dtype, second.dtype)
    return jnp.broadcast_to(first.astype(dtype), shape) - jnp.broadcast_to(second.astype(dtype), shape)
