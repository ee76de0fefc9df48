"""Primitives that have no rule of their own, each written in JAX with primitives that do."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.extend.random import threefry_prng_impl as threefry

from jaxcone.backend import jaxprs
from jaxcone.backend.jaxprs import Body
from jaxcone.backend.native import complexes
from jaxcone.backend.native.graph import Declined

EXPANSIONS: dict[str, Callable[..., Any]] = {}
"""For a primitive's name, a function of its operands and parameters. The library's own primitives add theirs."""


def expansion(equation: JaxprEqn) -> Body | None:
    """A traced function with the equation's results, if the equation is one to expand."""
    name, kinds = equation.primitive.name, list[Any](atom.aval for atom in equation.invars)
    if name == "while" and jaxprs.WhileLoop.of(equation).test.jaxpr.outvars[0].aval.shape:  # type: ignore[attr-defined]
        return jaxprs.trace(functools.partial(_mapped_while, jaxprs.WhileLoop.of(equation)), *kinds)[0]
    function = complexes.by_parts(equation.primitive) if _goes_by_parts(equation) else EXPANSIONS.get(name)
    if function is None:
        return jaxprs.lowered(equation)
    if name.startswith("random_"):
        kinds = [jax.ShapeDtypeStruct((*kind.shape, 2), np.uint32) if is_key(kind) else kind for kind in kinds]
    if name == "jaxcone_solve":  # Its jaxpr was traced for operands that vary over no axis of a `shard_map`.
        kinds = [kind.update(manual_axis_type=jax.sharding.ManualAxisType()) for kind in kinds]
    is_plain = all(isinstance(value, int | np.dtype | None) for value in jax.tree.leaves(equation.params))
    function = (_with_params if is_plain else _with_params.__wrapped__)(function, **equation.params)
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        try:
            return jaxprs.trace(function, *kinds)[0]
        except TypeError as error:
            raise Declined(f"it does not understand the parameters of {name}: {error}") from error


def _goes_by_parts(equation: JaxprEqn) -> bool:
    """Whether the equation has complex arrays, and neither the reader nor LAPACK takes them as they are."""
    name, kinds = equation.primitive.name, list[Any](atom.aval for atom in (*equation.invars, *equation.outvars))
    if name in ("complex", "cond", "imag", "real", "scan", "while") or name.startswith("jaxcone_"):
        return False
    is_for_lapack = name == "eigh" and complexes.is_for_lapack(kinds[0].shape[-1], equation.params["lower"])
    return not is_for_lapack and any(map(is_complex, kinds))


def is_complex(kind: Any) -> bool:
    """Whether an array holds complex numbers."""
    return isinstance(dtype := getattr(kind, "dtype", None), np.dtype) and dtype.kind == "c"


def is_key(kind: Any) -> bool:
    """Whether an array holds random keys."""
    return jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key)


@functools.lru_cache(1024)
def _with_params(function: Callable[..., Any], /, **params: Any) -> Callable[..., Any]:
    """JAX traces a function once for each type of its arguments, if it is the same function."""
    return lambda *operands: function(*operands, **params)


def _expands(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return functools.partial(EXPANSIONS.setdefault, name)


def _mapped_while(loop: jaxprs.WhileLoop, *operands: Array) -> list[Array]:
    """A loop under `vmap` has a test for each entry of the carry's leading axes, and runs until all of them fail."""
    for_test, for_body, first = loop.split(operands)

    def step(carry: list[Array]) -> list[Array]:
        (running,) = loop.test(*for_test, *carry)
        pairs = zip(loop.body(*for_body, *carry), carry, strict=True)
        return [
            lax.select(lax.broadcast_in_dim(running, old.shape, range(running.ndim)), new, old) for new, old in pairs
        ]

    return lax.while_loop(lambda carry: loop.test(*for_test, *carry)[0].any(), step, first)


@_expands("qr")
def _qr(matrix: Array, *, pivoting: bool, full_matrices: bool, use_magma: Any) -> tuple[Array, Array]:
    if pivoting:
        raise Declined("it has no QR with pivoting")
    *stack, m, n = matrix.shape
    width = m if full_matrices else min(m, n)
    if not matrix.size:
        Q = jnp.broadcast_to(jnp.eye(m, width, dtype=matrix.dtype), (*stack, m, width))
        return Q, jnp.zeros((*stack, width, n), matrix.dtype)
    packed, factors = jnp.linalg.qr(matrix, mode="raw")
    packed = packed.mT
    reflectors = jnp.pad(packed[..., :width], [*[(0, 0)] * (matrix.ndim - 1), (0, max(width - n, 0))])
    return lax.linalg.householder_product(reflectors, factors), jnp.triu(packed[..., :width, :])


@_expands("erf_inv")
def _inverse_error_function(x: Array) -> Array:
    """Halley's method, from Winitzki's approximation."""
    size = jnp.abs(x).astype(np.float64)
    logarithm = jnp.log1p(-size) + jnp.log1p(size)
    middle = 2 / (math.pi * 0.147) + logarithm / 2
    root = jnp.where(size < 1e-3, size, jnp.sqrt(jnp.sqrt(middle * middle - logarithm / 0.147) - middle))
    for _ in range(3):
        excess = jnp.where(size < 0.5, lax.erf(root) - size, (1 - size) - lax.erfc(root))
        newton = excess * jnp.exp(root * root) * (math.sqrt(math.pi) / 2)
        root -= newton / (1 + root * newton)
    return (jnp.sign(x) * jnp.where(size == 1, np.inf, root)).astype(x.dtype)


@_expands("threefry2x32")
def _threefry(*words: Array) -> tuple[Array, Array]:
    """The twenty rounds of Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"."""
    first, second, x, y = jnp.broadcast_arrays(*words)
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    x, y = x + keys[0], y + keys[1]
    for block in range(1, 6):
        for turn in (13, 15, 26, 6) if block % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ ((y << turn) | (y >> (32 - turn)))
        x, y = x + keys[block % 3], y + keys[(block + 1) % 3] + block
    return x, y


@_expands("iota_2x32_shape")
def _counters(*, shape: Any, out_sharding: Any = None) -> tuple[Array, Array]:
    """The high and the low halves of 0, 1, 2, and so on."""
    counts = lax.iota(np.uint64, math.prod(shape)).reshape(shape)
    return (counts >> 32).astype(np.uint32), counts.astype(np.uint32)


def _for_each_key(function: Callable[[Array], Array], keys: Array) -> Array:
    for _ in keys.shape[:-1]:
        function = jax.vmap(function)
    return function(keys)


EXPANSIONS.update(
    logistic=lambda x, accuracy=None: 1 / (1 + jnp.exp(-x)),
    random_wrap=lambda halves, impl: halves,
    random_unwrap=lambda halves: halves,
    random_seed=lambda seeds, impl: jnp.vectorize(threefry.seed, signature="()->(2)")(seeds),
    random_split=lambda keys, shape, out_sharding=None: _for_each_key(lambda key: threefry.split(key, shape), keys),
    random_fold_in=jnp.vectorize(threefry.fold_in, signature="(2),()->(2)"),
)


@_expands("random_bits")
def _random_bits(keys: Array, *, bit_width: int, shape: Any, num_streams: int = 1, out_sharding: Any = None) -> Array:
    if num_streams != 1:
        raise Declined("it draws random bits in one stream only")
    return _for_each_key(lambda key: threefry.random_bits(key, bit_width, shape), keys)
