"""Evaluate an equation on known values. NumPy takes the common ones, since XLA would compile each for its one run."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcone.backend.jaxprs import bind


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(ordered.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _sliced(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


_ENTRYWISE = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs, "sqrt": np.sqrt},
    **{
        "eq": np.equal,
        "lt": np.less,
        "gt": np.greater,
        "ge": np.greater_equal,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
    },
}
_BY_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: lambda *arrays, function=function, **_: function(*arrays) for name, function in _ENTRYWISE.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases, mode="clip"),
    "slice": _sliced,
    "squeeze": lambda x, *, dimensions, **_: x.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis, **_: np.stack(arrays, axis),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
}


def evaluated(equation: Any, operands: list[Any], **changes: Any) -> list[Any]:
    """The results for known `operands`, which have the types that the equation is to see."""
    name, params = equation.primitive.name, equation.params | changes
    if all(isinstance(operand, np.ndarray) for operand in operands):
        with np.errstate(all="ignore"):
            if name in _BY_NUMPY and params.get("out_dtype") is None:
                return [np.asarray(_BY_NUMPY[name](*operands, **params))]
            if name == "convert_element_type" and np.can_cast(operands[0].dtype, params["new_dtype"]):
                return [operands[0].astype(params["new_dtype"])]
    return bind(equation, *map(jnp.asarray, operands), **changes)
