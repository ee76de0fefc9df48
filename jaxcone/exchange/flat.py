"""A `Program` in the flat form of other solvers: one matrix `A`, one vector `b` and a list of cones."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcone.cones.structure import Layout
from jaxcone.conic.program import Program
from jaxcone.core.inputs import expect_flag
from jaxcone.core.pytrees import PyTree
from jaxcone.exchange.rows import ROOT_HALF, RowMap, Triangle
from jaxcone.linalg.maps import is_sparse
from jaxcone.linalg.sparse import Sparse, assembled, entries_of


class Flat(NamedTuple):
    """Minimise ½xᵀPx + cᵀx subject to Ax + s = b. `P` is the upper triangle, and has no entry if there is none."""

    P: scipy.sparse.csc_matrix
    c: np.ndarray
    A: scipy.sparse.csc_matrix
    b: np.ndarray
    row_map: RowMap


class PrimalDual(NamedTuple):
    """The `x`, `s` and `y` of a program, as in the result of `solve`."""

    x: Any
    s: PyTree
    y: PyTree


def flatten(program: Program, triangle: Triangle, off_diagonal: float = ROOT_HALF) -> Flat:
    """Flatten one instance, in float64, as a minimisation and without its offset."""
    if not isinstance(program, Program):
        raise TypeError(f"program: got {type(program).__name__}, expected a Program")
    c = np.asarray(as_floats("c", program.c), np.float64)
    if c.ndim != 1:
        raise ValueError(f"c: got shape {c.shape}, expected (n,); convert a batch one instance at a time")
    n, sign = len(c), -1.0 if program.maximize else 1.0
    P = scipy.sparse.csc_matrix((n, n))
    if program.P is not None:
        given = Sparse(program.P).to_scipy() if is_sparse(program.P) else np.asarray(program.P)
        square = scipy.sparse.csc_matrix(_square(as_floats("P", given), n).astype(np.float64))
        P = scipy.sparse.csc_matrix(scipy.sparse.triu(square + square.T) * (sign / 2))
    row_map = row_map_of(program, triangle, off_diagonal)
    A = scipy.sparse.csc_matrix(row_map.pack_map("A", program.A, n))
    return Flat(P, sign * c, A, row_map.pack("b", program.b), row_map)


def row_map_of(program: Program, triangle: Triangle, off_diagonal: float = ROOT_HALF) -> RowMap:
    """The map of the rows that `flatten` gives to `program`."""
    layout = Layout.of(program.cone)
    leaves = []
    for cone, path, A, b in zip(
        layout.cones, layout.paths, layout.split("A", program.A), layout.split("b", program.b), strict=True
    ):
        b, is_complex = np.asarray(b), np.iscomplexobj(A.values if isinstance(A, Sparse) else A) or np.iscomplexobj(b)
        if expected := cone.shape_fault(b.shape):
            raise ValueError(f"b{path}: got shape {b.shape}, expected {expected} for {cone}")
        if is_complex and not cone.allows_complex:
            raise TypeError(f"A{path} or b{path}: got complex numbers, expected real ones for {cone}")
        leaves.append(b.astype(complex if is_complex else np.promote_types(b.dtype, np.float32)))
    return RowMap.of_element(program.cone, layout.join(leaves), triangle, off_diagonal)


def unflatten(P: Any, c: Any, A: Any, b: Any, row_map: RowMap, sparse: bool) -> Program:
    """The inverse of `flatten`. Only the upper triangle of `P` is read. JAX arrays stay JAX arrays."""
    expect_flag("sparse", sparse)
    c, A, b = as_vector("c", c), _as_matrix("A", A, sparse), as_vector("b", b, row_map.rows)
    if A.shape != (len(b), len(c)):
        raise ValueError(f"A: got shape {A.shape}, expected {(len(b), len(c))}, the lengths of b and c")
    if P is not None:
        P = _square(_as_matrix("P", P, sparse), len(c))
        if scipy.sparse.issparse(P):
            P = P.toarray() if P.nnz else None
    if isinstance(P, Sparse):
        P = _mirrored(P) if len(P.pattern) else None
    elif P is not None:
        triu = jnp.triu if isinstance(P, jax.Array) else np.triu
        P = triu(P) + triu(P, 1).T
    return Program(c=c, A=row_map.unpack(A), b=row_map.unpack(b), cone=row_map.cone, P=P)


def _as_matrix(name: str, value: Any, sparse: bool) -> Any:
    """`value` as a `Sparse` if `sparse`, with a full pattern for a JAX array, or else as a SciPy matrix or an array."""
    if not is_sparse(value) or scipy.sparse.issparse(value):
        value = as_floats(name, value)
    if not sparse or len(value.shape) != 2:
        return value.todense() if is_sparse(value) and not scipy.sparse.issparse(value) else value
    if isinstance(value, jax.Array):
        return Sparse(np.ones(value.shape, bool), value.ravel())
    pattern, values = entries_of(name, value)
    return Sparse(pattern, as_floats(name, values))


def _mirrored(P: Sparse) -> Sparse:
    """The symmetric matrix of the upper triangle of `P`."""
    i, j = P.pattern.rows, P.pattern.columns
    upper, above = np.flatnonzero(i <= j), np.flatnonzero(i < j)
    return assembled(
        P.shape, np.append(i[upper], j[above]), np.append(j[upper], i[above]), (P.values, np.append(upper, above))
    )


def unpack_point(x: Any, s: Any, y: Any, row_map: RowMap) -> PrimalDual:
    """The point, in the shapes of a result, that has these flat vectors."""
    s, y = as_vector("s", s, row_map.rows), as_vector("y", y, row_map.rows)
    return PrimalDual(as_vector("x", x), row_map.unpack(s), row_map.dual.unpack(y))


def pack_point(point: Any, row_map: RowMap) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat `x`, `s` and `y` of a point or of a result."""
    return np.array(point.x, np.float64), row_map.dual.pack("s", point.s), row_map.pack("y", point.y)


def as_floats(name: str, value: Any) -> Any:
    """`value` as a real floating-point array of the kind that came: sparse, JAX or NumPy."""
    if not (scipy.sparse.issparse(value) or isinstance(value, jax.Array)):
        value = np.asarray(value)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name}: got dtype {value.dtype}, expected real numbers")
    return value if value.dtype.kind == "f" else value.astype(float)


def as_vector(name: str, value: Any, rows: int | None = None) -> Any:
    """`value` as a dense vector. It may have come as a row or a column."""
    value = as_floats(name, value.toarray() if scipy.sparse.issparse(value) else value)
    if value.ndim == 2 and 1 in value.shape:
        value = value.reshape(-1)
    if value.ndim != 1 or rows not in (None, len(value)):
        expected = "a vector" if rows is None else f"({rows},), the total size of the cones"
        raise ValueError(f"{name}: got shape {value.shape}, expected {expected}")
    return value


def _square(P: Any, n: int) -> Any:
    if P.shape != (n, n):
        raise ValueError(f"P: got shape {P.shape}, expected {(n, n)}")
    return P
