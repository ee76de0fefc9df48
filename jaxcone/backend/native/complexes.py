"""Primitives on complex arrays, each written in JAX with the real and the imaginary parts.

In a graph a complex array is a real one with a last axis of length 2, as it lies in memory. `reading.py` turns `real`,
`imag` and `complex` into that, and every other primitive comes down to those three.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from jaxcone.backend.native.graph import Declined
from jaxcone.backend.native.rules.factorizations import LARGEST_JACOBI

_LINEAR = frozenset(
    (
        *("add", "add_any", "cumsum", "neg", "reduce_sum", "select_n", "sub"),
        *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "squeeze", "stack", "tile", "transpose"),
        *("dynamic_slice", "dynamic_update_slice", "gather", "slice", "split", "unstack"),
    )
)
"""These act on each part alone."""


def is_for_lapack(order: int, lower: bool) -> bool:
    """Whether the rule for `eigh` takes such a complex matrix as it is."""
    return lower and order > LARGEST_JACOBI


@functools.cache
def by_parts(primitive: Primitive) -> Callable[..., Any]:
    """The function of a primitive's operands and parameters that gives its results."""
    if primitive.name in _LINEAR:
        return functools.partial(_each_part, primitive.bind)
    if primitive.name not in _RULES:
        raise Declined(f"it has no rule for the primitive {primitive.name} on complex numbers")
    return _RULES[primitive.name]


def _each_part(function: Callable[..., Any], *operands: Array, **params: Any) -> Any:
    def of(part: Callable[[Any], Array], name: str) -> Any:
        fill = {} if params.get("fill_value") is None else {"fill_value": getattr(params["fill_value"], name)}
        return function(*[part(x) if jnp.iscomplexobj(x) else x for x in operands], **params | fill)

    real, imag = of(lax.real, "real"), of(lax.imag, "imag")
    return list(map(lax.complex, real, imag)) if isinstance(real, list | tuple) else lax.complex(real, imag)


def _scatter(
    function: Callable[..., Array], *operands: Array, update_jaxpr: Any, update_consts: Any, **rest: Any
) -> Any:
    if function is lax.scatter and update_jaxpr is not None:
        raise Declined("it applies no function in a scatter of complex numbers")
    return _each_part(function, *operands, **rest)


def _convert(x: Array, *, new_dtype: Any, weak_type: bool, sharding: Any) -> Array:
    if new_dtype.kind != "c":
        return x != 0 if new_dtype.kind == "b" else x.real.astype(new_dtype)
    return lax.complex(*(part.astype(jnp.finfo(new_dtype).dtype) for part in (x.real, x.imag)))


def _multiply(a: Array, b: Array, out_dtype: Any = None) -> Array:
    a, b = (z.astype(out_dtype or z.dtype) for z in (a, b))
    return lax.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _dot(a: Array, b: Array, *, dimension_numbers: Any, preferred_element_type: Any, **params: Any) -> Array:
    """Each part is one real product, which also sums over the parts. The larger operand is stacked once."""
    dtype, is_left_larger = preferred_element_type or jnp.result_type(a, b), a.size >= b.size
    (left, right), stacked = jax.tree.map(lambda axis: axis + 1, dimension_numbers)
    large, small = (z.astype(dtype) for z in ((a, b) if is_left_larger else (b, a)))
    both = jnp.stack([large.real, large.imag])

    def part(*factors: Array) -> Array:
        operands = (both, jnp.stack(factors)) if is_left_larger else (jnp.stack(factors), both)
        return lax.dot_general(*operands, (((0, *left), (0, *right)), stacked), **params)

    return lax.complex(part(small.real, -small.imag), part(small.imag, small.real))


def _divide(a: Array, b: Array) -> Array:
    """The method of Smith, "Algorithm 116: Complex division", in which no square can overflow."""
    is_turned = jnp.abs(b.real) < jnp.abs(b.imag)
    a, b = (jnp.where(is_turned, lax.complex(z.imag, -z.real), z) for z in (a, b))
    ratio = jnp.where(b.imag == 0, 0, b.imag / b.real)
    size = b.real + ratio * b.imag
    return lax.complex((a.real + ratio * a.imag) / size, (a.imag - ratio * a.real) / size)


def _as_real(matrix: Array) -> Array:
    """The real matrix of the same map, with the two parts of each coordinate side by side."""
    (*stack, m, n), real, imag = matrix.shape, matrix.real, matrix.imag
    return jnp.stack([jnp.stack([real, -imag], -1), jnp.stack([imag, real], -1)], -3).reshape(*stack, 2 * m, 2 * n)


def _from_rows(matrix: Array) -> Array:
    return lax.complex(matrix[..., ::2, :], matrix[..., 1::2, :])


def _hermitian(matrix: Array) -> Array:
    """The Hermitian matrix with this lower triangle."""
    below = jnp.tril(matrix, -1)
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix.real, below + below.mT.conj())


def _cholesky(matrix: Array) -> Array:
    return _from_rows(lax.linalg.cholesky(_as_real(_hermitian(matrix)), symmetrize_input=False)[..., ::2])


def _triangular_solve(
    A: Array, B: Array, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Array:
    """Once each row is divided by its diagonal entry, the real form of the matrix is triangular too."""
    A, B = A.conj() if conjugate_a else A, B if left_side else B.mT
    A, lower = (A.mT, not lower) if transpose_a == left_side else (A, lower)
    pivots = 1 if unit_diagonal else jnp.diagonal(A, 0, -2, -1)[..., None]
    A, B = _as_real(jnp.tril(A / pivots, -1) if lower else jnp.triu(A / pivots, 1)), _as_real(B / pivots)[..., ::2]
    X = _from_rows(lax.linalg.triangular_solve(A, B, left_side=True, lower=lower, unit_diagonal=True))
    return X if left_side else X.mT


def _reflected(matrix: Array, *, both_sides: bool) -> tuple[Array, Array]:
    """The unitary Q of Householder's reflections, and the triangular QᴴA, or on `both_sides` the tridiagonal QᴴAQ.

    As in LAPACK, each reflection I − τvvᴴ leaves a real number in the first entry that it changes.
    """
    if matrix.ndim > 2:
        return jax.vmap(functools.partial(_reflected, both_sides=both_sides))(matrix)
    (m, n), skipped = matrix.shape, int(both_sides)

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (Q, A), below = carry, jnp.arange(m) - (k + skipped)
        x = jnp.where(below >= 0, A[:, k], 0)
        largest = jnp.max(jnp.abs(x))
        x = jnp.where(largest == 0, below == 0, x / largest)
        first = x[k + skipped]
        length = -jnp.copysign(jnp.sqrt(jnp.sum(x.real**2 + x.imag**2)), first.real)
        v, tau = jnp.where(below == 0, 1, x / (first - length)), 1 - first / length
        A -= jnp.outer(tau.conj() * v, v.conj() @ A)
        return Q - jnp.outer(Q @ v, tau * v.conj()), A - jnp.outer(A @ v, tau * v.conj()) if both_sides else A

    start, count = (jnp.eye(m, dtype=matrix.dtype), matrix), min(m - skipped, n)
    return lax.fori_loop(0, count, reflect, start) if count > 0 else start


def _qr(matrix: Array, *, pivoting: bool, full_matrices: bool, use_magma: Any) -> tuple[Array, Array]:
    if pivoting:
        raise Declined("it has no QR with pivoting")
    Q, R = _reflected(matrix, both_sides=False)
    width = matrix.shape[-2] if full_matrices else min(matrix.shape[-2:])
    return Q[..., :width], jnp.triu(R[..., :width, :])


def _eigh(matrix: Array, *, lower: bool, **params: Any) -> tuple[Array, Array]:
    """A small matrix is turned into a real one. A large one is passed on by its lower triangle, for LAPACK."""
    matrix = matrix if lower else matrix.mT.conj()
    if is_for_lapack(matrix.shape[-1], lower=True):
        return lax.linalg.eigh_p.bind(matrix, lower=True, **params)
    Q, T = _reflected(_hermitian(matrix), both_sides=True)
    vectors, values = lax.linalg.eigh_p.bind(jnp.triu(T.real, -1), lower=True, **params)
    return lax.complex(Q.real @ vectors, Q.imag @ vectors), values


_RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda z: jnp.hypot(z.real, z.imag),
    "cholesky": _cholesky,
    "conj": lambda z, input_dtype: lax.complex(z.real, -z.imag),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _dot,
    "eigh": _eigh,
    "eq": lambda a, b: (a.real == b.real) & (a.imag == b.imag),
    "mul": _multiply,
    "ne": lambda a, b: (a.real != b.real) | (a.imag != b.imag),
    "qr": _qr,
    "scatter": functools.partial(_scatter, lax.scatter),
    "scatter-add": functools.partial(_scatter, lax.scatter_add),
    "triangular_solve": _triangular_solve,
}
