"""Turn what a caller passes into arrays of one precision, or raise an error that names the argument."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def as_array(name: str, value: Any, *, allow_complex: bool = False) -> Array:
    """`value` as a JAX array of numbers. Lists, integers and NumPy arrays are accepted."""
    if hasattr(value, "todense"):
        raise TypeError(f"{name}: got a sparse {type(value).__name__}, expected a dense array; use its todense()")
    try:
        if value is None or isinstance(value, dict | str | bytes):
            raise TypeError
        if isinstance(value, np.ndarray) and not value.dtype.isnative:
            value = value.astype(value.dtype.newbyteorder("="))
        array = jnp.asarray(_integers_as_floats(value))
    except (TypeError, ValueError) as error:
        if getattr(getattr(value, "dtype", None), "kind", None) in ("O", "S", "T", "U"):
            raise TypeError(f"{name}: got dtype {value.dtype}, expected numbers, not text or objects") from None
        cause = f" ({str(error).strip()})" if str(error) else ""
        raise TypeError(f"{name}: got {type(value).__name__}, expected an array of numbers{cause}") from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name}: got dtype {array.dtype}, expected numbers")
    if jnp.iscomplexobj(array) and not allow_complex:
        raise TypeError(f"{name}: got dtype {array.dtype}, expected real numbers")
    return array


def _integers_as_floats(value: Any) -> Any:
    """Host integers too large for int32 would wrap around or overflow on their way into JAX."""
    if isinstance(value, list | tuple):
        return [_integers_as_floats(entry) for entry in value]
    if isinstance(value, int) and abs(value) >= 2**31:
        return float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu" and value.size and np.abs(value).max() >= 2**31:
        return value.astype(np.float64)
    return value


def working_dtype(values: Iterable[Any]) -> np.dtype:
    """The real dtype to solve in, given the caller's own values.

    It is the widest precision among the float arrays, and at least float32. Python numbers, lists of them and
    integer arrays have no say. When nothing has, it is JAX's default.
    """
    widths = [
        jnp.finfo(jax.dtypes.canonicalize_dtype(leaf.dtype)).bits
        for leaf in jax.tree.leaves(list(values))
        if hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact) and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) <= 32 else np.float64)


def with_precision(array: Array, dtype: Any) -> Array:
    """`array` in the precision of the real `dtype`. A complex array stays complex."""
    return jax.lax.convert_element_type(
        array, np.result_type(dtype, np.complex64) if jnp.iscomplexobj(array) else dtype
    )


def expect_shape(name: str, array: Array, shape: tuple[int, ...], reason: str = "") -> None:
    """Raise unless `array` has exactly `shape`."""
    if array.shape != shape:
        raise ValueError(f"{name}: got shape {array.shape}, expected {shape}{f' ({reason})' if reason else ''}")


def as_scalar(name: str, value: Any, dtype: Any) -> Array:
    """`value`, which may be traced, as a real scalar of `dtype`."""
    # Outside `jit`, JAX would compile a kernel to convert a Python number.
    array = as_array(name, np.asarray(value, dtype) if type(value) is float and abs(value) < 1e38 else value)
    expect_shape(name, array, (), "a scalar; use vmap for a batch")
    return with_precision(array, dtype)


def as_tolerance(tol: Any, dtype: Any) -> Array:
    """The `tol` argument: 1e-8 in float64 and 1e-4 in float32 unless given."""
    if tol is None:
        tol = 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-4
    if isinstance(tol, numbers.Real) and not 0 <= float(tol) < float("inf"):
        raise ValueError(f"tol: got {tol!r}, expected a finite number that is not negative")
    return as_scalar("tol", tol, dtype)


def as_step_limit(max_steps: Any, default: int) -> Array:
    """The `max_steps` argument, which may be traced, as an int32 scalar."""
    if max_steps is None:
        max_steps = default
    if isinstance(max_steps, numbers.Real):
        if not (float(max_steps) >= 0 and float(max_steps).is_integer()):
            raise ValueError(f"max_steps: got {max_steps!r}, expected a whole number that is not negative")
        max_steps = np.int32(min(int(float(max_steps)), 2**31 - 1))
    array = as_array("max_steps", max_steps)
    expect_shape("max_steps", array, ())
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"max_steps: got dtype {array.dtype}, expected an integer")
    return array.astype(jnp.int32)


def expect_count(name: str, value: Any, least: int = 1, *, optional: bool = False) -> None:
    """Raise unless `value` is a Python or NumPy integer from `least` up, or None where it is `optional`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not ((whole and value >= least) or (optional and value is None)):
        raise ValueError(f"{name}: got {value!r}, expected {'None or ' * optional}a Python integer, at least {least}")


def expect_flag(name: str, value: Any) -> None:
    """Raise unless `value` is True or False. A string such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}: got {value!r}, expected True or False")


def describe(value: Any) -> str:
    """A wrong cone, kernel or method, for a message. The usual slip is to leave out its parentheses."""
    return f"the class {value.__name__}, not an instance" if isinstance(value, type) else repr(value)


def method_error(call: str, method: Any, kinds: Iterable[type | str], why: str = "") -> TypeError:
    """The error for a method that `call` cannot use, which lists those that it can."""
    names = ", ".join(f"{getattr(kind, '__name__', kind)}()" for kind in kinds)
    return TypeError(
        f"method: {call} cannot use {describe(method)}{why}; it takes {names} from jaxcone.methods, or None"
    )


def expect_method(call: str, method: Any, allowed: tuple[type, ...]) -> None:
    """Raise unless `method` is an instance of one of `allowed`."""
    if not isinstance(method, allowed):
        raise method_error(call, method, allowed)


def as_key(method: Any, key: Any) -> Array | None:
    """The `key` argument as one typed key, or None for a method that is not random."""
    if not getattr(method, "needs_key", False):
        return None
    if key is None:
        raise TypeError(f"key: {type(method).__name__} is random and needs one, such as key=jax.random.key(0)")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        got = type(key).__name__ if dtype is None else f"{dtype}{list(shape or ())}"
        raise TypeError(f"key: got {got}, expected one key from jax.random.key; use vmap for a batch")
    return key
