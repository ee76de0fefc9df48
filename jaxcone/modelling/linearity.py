"""Which equations are understood to be linear. A primitive's name is not enough: its parameters count too."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxcone.backend.jaxprs import bind, called, equations_within
from jaxcone.modelling.linear_rules import RULES

_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_PRODUCT = "dimension_numbers precision preferred_element_type"
_PARAMETERS = {
    "bcoo_dot_general": f"{_PRODUCT} lhs_spinfo",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "conj": "input_dtype",
    "conv_general_dilated": f"{_PRODUCT} window_strides padding lhs_dilation rhs_dilation feature_group_count "
    "batch_group_count",
    "convert_element_type": "new_dtype weak_type",
    "cumsum": "axis reverse",
    "dot_general": _PRODUCT,
    "dynamic_slice": "slice_sizes",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    "integer_pow": "y",
    "mul": "out_dtype",
    "name": "name",
    "pad": "padding_config",
    "pvary": "axes",
    "reduce_sum": "axes",
    "reshape": "new_sizes dimensions",
    "scatter": _INDEXING,
    "scatter-add": f"{_INDEXING} update_jaxpr",
    "scatter-sub": f"{_INDEXING} update_jaxpr",
    "sharding_constraint": "layout context_mesh unconstrained_dims",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "tile": "reps",
    "transpose": "permutation",
    **dict.fromkeys(("rev", "squeeze"), "dimensions"),
    **dict.fromkeys(("stack", "unstack"), "axis"),
}
"""The parameters that each rule understands. Any other must be unset, unless it only says where the result lies."""

_TRANSPOSABLE = frozenset(
    """all_gather all_gather_invariant all_to_all bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_todense
    bcoo_transpose bcsr_dot_general bcsr_extract bcsr_todense coo_matmat coo_matvec coo_todense csr_matmat csr_matvec
    csr_todense custom_linear_solve device_put fft layout_constraint linear_call optimization_barrier ppermute psum
    psum_invariant ragged_dot_general reduce_scatter reduce_window_sum reshard scatter-mul spsolve stage todense
    triangular_solve tridiagonal_solve""".split()  # noqa: SIM905
)
"""These have no rule for their pattern, and are linear in the operands in which JAX can transpose them."""


def objection(equation: Any) -> str | None:
    """What keeps an operation from being exact and as its rule takes it, in words, or None."""
    name = equation.primitive.name
    for dtype in (var.aval.dtype for var in equation.outvars):
        if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32:
            return f"rounding to {dtype}"
    if name not in RULES and name not in ("integer_pow", "square", "pow"):
        return None
    understood = ("sharding", "out_sharding", *_PARAMETERS.get(name, "").split())
    for key, value in equation.params.items():
        if key not in understood and not (value is None or value is False or value == ()):
            return ".at[].apply of a function" if key == "update_jaxpr" else f"{name} with the parameter {key}"
    return None


def is_linear(equation: Any, places: Sequence[int]) -> bool:
    """Whether an operation with no rule is linear in these operands.

    That JAX can transpose it is not enough, since JAX also transposes `reduce_precision`.
    """
    parts = list(equations_within(equation)) if equation.primitive.name == "shard_map" else [equation]
    for part in parts:
        name = part.primitive.name
        if objection(part) or not (name in _TRANSPOSABLE or name in RULES or (name == "jit" and called(part))):
            return False

    def transposed(*operands: Any) -> Any:
        def apply(*own: Any) -> Any:
            given = dict(zip(places, own, strict=True))
            return bind(equation, *(given.get(k, v) for k, v in enumerate(operands)))

        own = [operands[k] for k in places]
        return jax.linear_transpose(apply, *own)(apply(*own))

    try:
        jax.eval_shape(transposed, *(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars))
    except Exception:  # Each rule refuses in its own way.
        return False
    return True
