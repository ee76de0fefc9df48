"""Evaluate equations on known values. NumPy takes the common ones, since XLA would compile each for its one run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.jaxprs import Body, bind, called, read, trace


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(ordered.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _sliced(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim))]


def _padded(x: np.ndarray, fill: np.ndarray, *, padding_config: Any, **_: Any) -> np.ndarray:
    shape, places = [], []
    for length, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        shape.append(low + high + length + gap * max(length - 1, 0))
        places.append(low + (gap + 1) * np.arange(length))
    inside = [(place >= 0) & (place < length) for place, length in zip(places, shape, strict=True)]
    result = np.full(shape, fill)
    result[np.ix_(*map(np.compress, inside, places))] = x[np.ix_(*inside)]
    return result


def _product(x: np.ndarray, y: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (summed, batch), first = dimension_numbers, list(range(x.ndim))
    shared = dict(zip((*summed[1], *batch[1]), (*summed[0], *batch[0]), strict=True))
    second = [shared.get(axis, x.ndim + axis) for axis in range(y.ndim)]
    free = [axis for axis in first + second if axis not in shared.values()]
    return np.einsum(x, first, y, second, [*batch[0], *free], optimize=True)


_ENTRYWISE = {
    **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"sqrt": np.sqrt, "square": np.square, "and": np.bitwise_and, "or": np.bitwise_or},
    **{"eq": np.equal, "lt": np.less, "gt": np.greater, "ge": np.greater_equal},
}
_BY_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: lambda *arrays, function=function, **_: function(*arrays) for name, function in _ENTRYWISE.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "div": lambda x, y, **_: x / y,
    "dot_general": _product,
    "gather": lambda x, index, **_: x[index[:, 0]],
    "integer_pow": lambda x, *, y, **_: x**y,
    "iota": lambda *, dtype, shape, dimension, **_: _broadcast(
        np.arange(shape[dimension], dtype=dtype), shape=shape, broadcast_dimensions=(dimension,)
    ),
    "pad": _padded,
    "pvary": lambda x, **_: x,
    "reduce_sum": lambda x, *, axes, **_: x.sum(tuple(axes), x.dtype),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "rev": lambda x, *, dimensions, **_: np.flip(x, tuple(dimensions)),
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases, mode="clip"),
    "slice": _sliced,
    "split": lambda x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions, **_: x.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis, **_: np.stack(arrays, axis),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
}


def _suits_numpy(name: str, operands: list[Any], params: dict[str, Any]) -> bool:
    """Whether the entry of `_BY_NUMPY` computes what JAX would."""
    if name not in _BY_NUMPY or params.get("out_dtype") is not None:
        return False
    if not all(isinstance(operand, np.ndarray) for operand in operands):
        return False
    if name == "convert_element_type":
        return np.can_cast(operands[0].dtype, params["new_dtype"])
    if name == "gather":  # Only single entries of a vector, all in range.
        (x, index), numbers = operands, params["dimension_numbers"]
        is_plain = params["slice_sizes"] == (1,) == index.shape[1:] and numbers.collapsed_slice_dims == (0,)
        return is_plain and bool(np.all((index >= 0) & (index < len(x))))
    if name in ("div", "dot_general", "integer_pow", "reduce_sum"):
        kinds = {np.dtype(params.get("preferred_element_type") or operands[0].dtype), *(one.dtype for one in operands)}
        return kinds in ({np.dtype(np.float32)}, {np.dtype(np.float64)})
    return True


def evaluated(equation: Any, operands: list[Any], **changes: Any) -> list[Any]:
    """The results for known `operands`, which have the types that the equation is to see."""
    name, params = equation.primitive.name, equation.params | changes
    if not _suits_numpy(name, operands, params):
        return bind(equation, *map(jnp.asarray, operands), **changes)
    with np.errstate(all="ignore"):
        results = _BY_NUMPY[name](*operands, **params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def folded(function: Callable[[], Array]) -> Array:
    """The function's value, as a constant if NumPy can find it. XLA would find it again at every call."""
    body, _ = trace(function)
    try:
        return jnp.asarray(_by_numpy(body, [])[0])
    except NotImplementedError:
        return body()[0]


def _by_numpy(body: Body, arguments: list[np.ndarray]) -> list[np.ndarray]:
    for constant in body.constants:
        if isinstance(constant, jax.core.Tracer) or jnp.issubdtype(constant.dtype, jax.dtypes.extended):
            raise NotImplementedError
    values = dict(zip(body.jaxpr.invars, [*body.constants, *arguments], strict=True))

    def known(atoms: Any) -> list[np.ndarray]:
        return [np.asarray(value, atom.aval.dtype) for value, atom in zip(read(atoms, values), atoms, strict=True)]

    for equation in body.jaxpr.eqns:
        operands, inner = known(equation.invars), called(equation)
        if not (inner or _suits_numpy(equation.primitive.name, operands, equation.params)):
            raise NotImplementedError
        results = _by_numpy(inner, operands) if inner else evaluated(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return known(body.jaxpr.outvars)
