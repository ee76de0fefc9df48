"""Which equations are understood to be linear. A primitive's name is not enough: its parameters count too."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcone.backend.jaxprs import bind, called, equations_within
from jaxcone.modelling.linear_rules import RULES, Rule

POWERS = {"integer_pow": "y", "square": "", "pow": ""}
"""The primitives that raise to a power, with the parameters that are understood."""

_TRANSPOSABLE = frozenset(
    """all_gather all_gather_invariant all_to_all bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_todense
    bcoo_transpose bcsr_dot_general bcsr_extract bcsr_todense coo_matmat coo_matvec coo_todense csr_matmat csr_matvec
    csr_todense custom_linear_solve device_put fft layout_constraint linear_call optimization_barrier polynomial
    ppermute psum psum_invariant ragged_dot_general reduce_scatter reduce_window_sum reshard scatter-mul spsolve stage
    todense triangular_solve tridiagonal_solve""".split()  # noqa: SIM905
)
"""Primitives that have no rule for their pattern, and are linear in the operands in which JAX can transpose them."""


def objection(equation: Any) -> str | None:
    """What keeps an operation from being exact and as its rule takes it, in words, or None."""
    name = equation.primitive.name
    for dtype in (var.aval.dtype for var in equation.outvars):
        if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32:
            return f"rounding to {dtype}"
    if name not in RULES and name not in POWERS:
        return None
    understood = ("sharding", "out_sharding", *(RULES[name].parameters if name in RULES else POWERS[name]).split())
    for key, value in equation.params.items():
        if key not in understood and not (value is None or value is False or value == ()):
            return ".at[].apply of a function" if key == "update_jaxpr" else f"{name} with the parameter {key}"
    return None


def linear_operands(equation: Any, varying: Sequence[int]) -> tuple[Rule | None, Sequence[int]] | None:
    """If an equation is linear in the `varying` operands: its rule, if one applies, and all that it sums or moves."""
    if objection(equation) or not all(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars):
        return None
    rule = RULES.get(equation.primitive.name)
    data = varying[:1] if rule is None or rule.data is None else range(len(equation.invars))[rule.data]
    if rule is not None and set(varying) <= set(data):
        return rule, data
    return (None, varying) if _is_linear(equation, varying) else None


def _is_linear(equation: Any, places: Sequence[int]) -> bool:
    """Whether an operation with no rule is linear in these operands.

    That JAX can transpose it is not enough, since JAX also transposes `reduce_precision`.
    """
    parts = list(equations_within(equation)) if equation.primitive.name == "shard_map" else [equation]
    for part in parts:
        name = part.primitive.name
        if objection(part) or not (name in _TRANSPOSABLE or name in RULES or (name == "jit" and called(part))):
            return False

    def transposed(*operands: Any) -> Any:
        def apply(*linear: Any) -> Any:
            given = dict(zip(places, linear, strict=True))
            return bind(equation, *(given.get(k, v) for k, v in enumerate(operands)))

        chosen = [operands[k] for k in places]
        return jax.linear_transpose(apply, *chosen)(apply(*chosen))

    try:
        jax.eval_shape(transposed, *(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars))
    except Exception:  # Each rule refuses in its own way.
        return False
    return True
