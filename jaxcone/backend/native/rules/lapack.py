"""Large products and factorisations, by SciPy's BLAS and LAPACK, one instance at a time.

The routines take matrices by columns, so each is copied to a scratch array that holds its transpose.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxcone.backend.native.code import BOOL, BYTE, INDEX, Register
from jaxcone.backend.native.emitter import Emitter
from jaxcone.backend.native.indices import loop, nest, register_of, strides_of
from jaxcone.backend.native.memory import Array
from jaxcone.backend.native.rules.dense import mirror, rewrite
from jaxcone.backend.native.tensors import Tensor

PREFIX = "jaxcone_library_"
"""A routine's name in the code starts with this, which `machine.py` resolves."""

_BLOCK = 64
"""The widest block for which LAPACK's blocked algorithms get room."""


def each_instance(e: Emitter, arrays: Sequence[Any]) -> Iterator[list[Any]]:
    """Write a loop over the active lanes, and yield the arrays of one. None stays None."""
    if all(array is None or array.lanes == 1 for array in arrays):
        yield list(arrays)
        return
    for lane in loop(e.code, 0, e.lanes):
        with e.code.when(e.active.lane(register_of(e.code, lane))):
            yield [array and array.lane(lane) for array in arrays]


def _call(e: Emitter, name: str, dtype: np.dtype, *arguments: Any) -> None:
    """Call a routine by reference. An integer gets 64 bits, whose first half serves if the routine reads 32."""

    def pointer(argument: Any) -> Register:
        if not isinstance(argument, Array):
            kind = BYTE if isinstance(argument, str) else INDEX if isinstance(argument, int) else dtype
            number, argument = ord(argument) if kind == BYTE else argument, e.space.new((), kind)
            argument.set((), number)
        return argument.buffer.address(argument.start)

    pointers, letter = list(map(pointer, arguments)), ("cz" if name.startswith("he") else "sd")[dtype == np.float64]
    e.code.line(e.code.declare(PREFIX + letter + name, "void", *pointers))
    for array in (argument for argument in arguments if isinstance(argument, Array)):
        array.buffer.address(0)  # The routine has used the buffer up to this point.


def _checked(e: Emitter, name: str, A: Array, *arguments: Any, finite_only: bool = False) -> Register:
    """Call a routine whose last argument reports a failure, and return whether it succeeded."""
    code, report, finite = e.code, e.space.new((), INDEX), [e.code.constant(True, BOOL)]
    for place in nest(code, A.shape, finite, hoists=False) if finite_only else ():
        finite[0] = finite[0] & (abs(A.get(*place)) < math.inf)
    report.set((), 1)
    with code.when(finite[0]):
        _call(e, name, A.buffer.dtype, *arguments, report)
    return report.get().equals(0)


def _by_columns(e: Emitter, shape: Sequence[int], like: Array, entry: Callable[..., Any] | None = None) -> Array:
    """A new vector or matrix. A third axis holds the parts of a complex entry, which stay side by side."""
    array = e.space.new((*shape[1::-1], *shape[2:]), like.buffer.dtype)
    array = array._replace(shape=tuple(shape), strides=(*array.strides[1::-1], *array.strides[2:]))
    if entry is not None:
        rewrite(array, entry)
    return array


def _deliver(ok: Register, *pairs: tuple[Array | None, Array]) -> None:
    for target, source in pairs:
        if target is not None:
            rewrite(target, lambda *place, source=source: ok.select(source.get(*place), math.nan))


def _layout(matrix: Array) -> tuple[str, int]:
    """BLAS's flag and leading dimension for the transpose of a matrix that lies by rows or by columns."""
    return ("N", matrix.shape[1]) if matrix.strides == strides_of(matrix.shape) else ("T", matrix.shape[0])


def product(e: Emitter, a: Tensor, b: Tensor, *, symmetric: bool) -> Tensor:
    """The products of two stacks of matrices. Read by columns, C = AB is Cᵀ = BᵀAᵀ.

    A `symmetric` product has B = Aᵀ. Half of it is computed, and the rest copied.
    """
    (*stack, m, k), n = a.shape, b.shape[-1]
    operands = [e.array(x) if stack else e.strided(x) for x in (a, b)]
    arrays = *operands, e.space.new((*stack, m, n), a.dtype, max(a.lanes, b.lanes))
    for place in nest(e.code, stack, hoists=False):
        for views in each_instance(e, [array.part(place) for array in arrays]):
            A, B, C = (
                x if whole.lanes == 1 else e.space.new(x.shape, a.dtype) for x, whole in zip(views, arrays, strict=True)
            )
            for copy, source in ((A, views[0]), (B, views[1])):
                if copy is not source:
                    rewrite(copy, source.get)
            (how_a, lead_a), (how_b, lead_b) = map(_layout, (A, B))
            if symmetric:
                _call(e, "syrk", a.dtype, "U", how_b, n, k, 1.0, B, lead_b, 0.0, C, n)
                mirror(C)
            else:
                _call(e, "gemm", a.dtype, how_b, how_a, n, m, k, 1.0, B, lead_b, A, lead_a, 0.0, C, n)
            if C is not views[2]:
                rewrite(views[2], C.get)
    return e.over(arrays[2])


def cholesky(e: Emitter, A: Array, L: Array) -> None:
    n, W = A.shape[0], _by_columns(e, A.shape, A, A.get)
    ok = _checked(e, "potrf", W, "L", n, W, n) & ~W.get(n - 1, n - 1).is_nan()
    rewrite(L, lambda i, j: ok.select((register_of(e.code, i - j) >= 0).select(W.get(i, j), 0), math.nan))


def triangular_solve(e: Emitter, L: Array, B: Array, X: Array, *, lower: bool, unit: bool) -> None:
    (n, count), W = B.shape, _by_columns(e, B.shape, B, B.get)
    by_rows = L.strides[0] > L.strides[1]  # The routine then gets the transpose, which lies by columns.
    L = L.T if by_rows else L
    L = L if L.strides == (1, n) else _by_columns(e, L.shape, L, L.get)
    form = "L" if lower != by_rows else "U", "T" if by_rows else "N", "U" if unit else "N"
    if count == 1:
        _call(e, "trsv", B.buffer.dtype, *form, n, L, n, W, 1)
    else:
        _call(e, "trsm", B.buffer.dtype, "L", *form, n, count, 1.0, L, n, W, n)
    rewrite(X, W.get)


def householder(e: Emitter, A: Array, R: Array, factors: Array) -> None:
    (m, n), W, taus = A.shape, _by_columns(e, A.shape, A, A.get), _by_columns(e, factors.shape, A)
    ok = _checked(e, "geqrf", W, m, n, W, m, taus, _by_columns(e, [_BLOCK * n], A), _BLOCK * n)
    _deliver(ok, (R, W), (factors, taus))


def householder_product(e: Emitter, V: Array, factors: Array, Q: Array) -> None:
    (m, n), W, taus = V.shape, _by_columns(e, V.shape, V, V.get), _by_columns(e, factors.shape, V, factors.get)
    ok = _checked(e, "orgqr", W, m, n, factors.shape[0], W, m, taus, _by_columns(e, [_BLOCK * n], V), _BLOCK * n)
    _deliver(ok, (Q, W))


def eigh(e: Emitter, A: Array, V: Array | None, values: Array) -> None:
    code, n = e.code, A.shape[0]
    W = _by_columns(e, A.shape, A, lambda i, j, *part: (register_of(code, i - j) >= 0).select(A.get(i, j, *part), 0))
    spectrum, room, count = _by_columns(e, [n], A), 1 + (6 + _BLOCK) * n + 2 * n * n, 3 + 5 * n
    name, work = "syevd", [_by_columns(e, [room], A), room, e.space.new([count], INDEX), count]
    if len(A.shape) > 2:
        name, work = "heevd", [_by_columns(e, [2 * room], A), room, *work]
    ok = _checked(e, name, W, "N" if V is None else "V", "L", n, W, n, spectrum, *work, finite_only=True)
    _deliver(ok, (V, W), (values, spectrum))


def svd(e: Emitter, A: Array, values: Array, U: Array | None, V: Array | None) -> None:
    (m, n), W, spectrum = A.shape, _by_columns(e, A.shape, A, A.get), _by_columns(e, values.shape, A)
    job = "N" if U is None and V is None else "A" if U is not None and U.shape[1] > n else "S"
    left, right = _by_columns(e, (m, m if job == "A" else n), A), _by_columns(e, (n, n), A)
    room = 5 * n * n + (7 + 2 * _BLOCK) * n + _BLOCK * m
    work = _by_columns(e, [room], A), room, e.space.new([8 * n], INDEX)
    ok = _checked(e, "gesdd", W, job, m, n, W, m, spectrum, left, m, right, n, *work, finite_only=True)
    _deliver(ok, (values, spectrum), (U, left), (V, right.T))
