"""Constraints: each says that an expression lies in a cone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcone.cones import Nonnegative, SecondOrder, Zero
from jaxcone.cones.structure import Layout
from jaxcone.core.inputs import as_array, working_dtype
from jaxcone.core.pytrees import PyTree, record


@record
class Constraint:
    """What `within` and its four short forms return. It is a pytree, so `vmap` and `scan` can stack it.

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
    """`left == right`, entry by entry. Its expression is `right − left`."""
    return Constraint(Zero(), _difference(right, left))


def at_most(left: Any, right: Any) -> Constraint:
    """`left <= right`, entry by entry. Its expression is `right − left`, and a limit of +inf is no limit."""
    return Constraint(Nonnegative(), _difference(right, left))


def at_least(left: Any, right: Any) -> Constraint:
    """`left >= right`, entry by entry. Its expression is `left − right`, and a limit of −inf is no limit."""
    return Constraint(Nonnegative(), _difference(left, right))


def norm_at_most(vector: Any, limit: Any) -> Constraint:
    """The Euclidean norm along the last axis is at most `limit`. Its expression is `limit` and then `vector`."""
    u, t = _arrays(vector=vector, limit=limit)
    if not u.ndim:
        raise ValueError("vector: got a scalar, expected at least one axis")
    stack = _broadcast(u.shape[:-1], t.shape, "vector without its last axis, and limit")
    parts = jnp.broadcast_to(t[..., None], (*stack, 1)), jnp.broadcast_to(u, (*stack, u.shape[-1]))
    return Constraint(SecondOrder(), jnp.concatenate(parts, -1))


def _arrays(**values: Any) -> list[Array]:
    arrays, dtype = [as_array(name, value) for name, value in values.items()], working_dtype(values.values())
    return [array.astype(dtype) for array in arrays]


def _broadcast(first: tuple[int, ...], second: tuple[int, ...], names: str) -> tuple[int, ...]:
    try:
        return jnp.broadcast_shapes(first, second)
    except ValueError:
        raise ValueError(f"{names}: got shapes {first} and {second}, expected two that broadcast") from None


def _difference(larger: Any, smaller: Any) -> Array:
    first, second = _arrays(**{"one side": larger, "the other side": smaller})
    shape = _broadcast(first.shape, second.shape, "the two sides")
    return jnp.broadcast_to(first, shape) - jnp.broadcast_to(second, shape)
