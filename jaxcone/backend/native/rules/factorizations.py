"""The rules of linear algebra. Each sends a small matrix to `dense.py` and a large one to `lapack.py`.

The choice follows from the shape alone, so that an instance's answer does not depend on its batch.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from jaxcone.backend.native.emitter import Emitter, rule
from jaxcone.backend.native.graph import Declined, Operation
from jaxcone.backend.native.indices import nest
from jaxcone.backend.native.memory import Array
from jaxcone.backend.native.rules import dense, lapack
from jaxcone.backend.native.tensors import Tensor

_CHOLESKY, _TRIANGULAR, _QR = 96, 128, 40
"""The largest orders that are factored in lanes."""

LARGEST_JACOBI = 12
"""The largest order of a matrix that is diagonalised in lanes."""


def _results(e: Emitter, op: Operation, operands: Sequence[Tensor]) -> list[Array]:
    lanes = max(operand.lanes for operand in operands)
    return [e.space.new(node.shape, node.dtype, lanes) for node in op.results]


def _each(e: Emitter, is_small: bool, stack: Sequence[int], *arrays: Array | None) -> Iterator[tuple[Any, list[Any]]]:
    """Write loops over a stack of matrices, and yield the module that factors one, with the arrays of that one."""
    for place in nest(e.code, stack, hoists=False):
        parts = [array and array.part(place) for array in arrays]
        if is_small:
            yield dense, parts
        else:
            yield from ((lapack, arrays) for arrays in lapack.each_instance(e, parts))


@rule("cholesky")
def _cholesky(e: Emitter, op: Operation, x: Tensor) -> Tensor:
    (result,) = _results(e, op, [x])
    for kernels, arrays in _each(e, x.shape[-1] <= _CHOLESKY, x.shape[:-2], e.strided(x), result):
        kernels.cholesky(e, *arrays)
    return e.over(result)


@rule("triangular_solve")
def _triangular_solve(
    e: Emitter,
    op: Operation,
    a: Tensor,
    b: Tensor,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Tensor:
    (result,), turned, order = _results(e, op, [a, b]), transpose_a == left_side, a.shape[-1]
    if len(a.shape) != len(b.shape):
        raise Declined("it solves triangular systems for matrices only")
    is_small = order <= _TRIANGULAR and order * b.shape[-1] * b.shape[-2] <= 2**20
    for kernels, (A, B, X) in _each(e, is_small, b.shape[:-2], e.strided(a), e.strided(b), result):
        B, X = (B, X) if left_side else (B.T, X.T)
        kernels.triangular_solve(e, A.T if turned else A, B, X, lower=lower != turned, unit=unit_diagonal)
    return e.over(result)


@rule("geqrf")
def _householder(e: Emitter, op: Operation, x: Tensor) -> list[Tensor]:
    results = _results(e, op, [x])
    for kernels, arrays in _each(e, min(x.shape[-2:]) <= _QR, x.shape[:-2], e.strided(x), *results):
        kernels.householder(e, *arrays)
    return list(map(e.over, results))


@rule("householder_product")
def _householder_product(e: Emitter, op: Operation, x: Tensor, factors: Tensor) -> Tensor:
    (result,) = _results(e, op, [x, factors])
    for kernels, arrays in _each(e, x.shape[-1] <= _QR, x.shape[:-2], e.strided(x), e.array(factors), result):
        kernels.householder_product(e, *arrays)
    return e.over(result)


def _whole_spectrum(subset_by_index: Any, algorithm: Any, count: int) -> None:
    if subset_by_index not in (None, (0, count)) or getattr(algorithm, "name", "DEFAULT") != "DEFAULT":
        raise Declined("it finds whole spectra only, and by its own algorithm")


@rule("eigh")
def _eigh(
    e: Emitter, op: Operation, x: Tensor, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any
) -> list[Tensor]:
    """A complex matrix comes here only if it is large, and `lower`."""
    vectors, values = results = _results(e, op, [x])
    (*stack, order), arrays = values.shape, (e.strided(x), vectors if op.kept[0] else None, values)
    _whole_spectrum(subset_by_index, algorithm, order)
    for kernels, (A, V, w) in _each(e, order <= LARGEST_JACOBI, stack, *arrays):
        kernels.eigh(e, A if lower else A.T, V, w)
    return list(map(e.over, results))


@rule("svd")
def _svd(
    e: Emitter, op: Operation, x: Tensor, *, full_matrices: bool, compute_uv: bool, subset_by_index: Any, algorithm: Any
) -> list[Tensor]:
    m, n = x.shape[-2:]
    _whole_spectrum(subset_by_index, algorithm, min(m, n))
    if not x.size:
        raise Declined("it has no singular vectors of an empty matrix")
    results = _results(e, op, [x])
    vectors = [array if kept else None for array, kept in zip(results[1:], op.kept[1:], strict=True)] or [None, None]
    for kernels, (A, s, U, Vt) in _each(
        e, min(m, n) <= LARGEST_JACOBI, x.shape[:-2], e.strided(x), results[0], *vectors
    ):
        V = Vt and Vt.T
        kernels.svd(e, *((A, s, U, V) if m >= n else (A.T, s, V, U)))
    return list(map(e.over, results))
