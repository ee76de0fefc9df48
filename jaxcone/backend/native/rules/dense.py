"""Factorisations of one small matrix for each lane. They follow LAPACK's conventions, and never branch on one lane."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxcone.backend.native.code import BOOL, INDEX, Code, Register
from jaxcone.backend.native.emitter import Emitter
from jaxcone.backend.native.indices import Index, index_of, loop, nest, register_of, tiles
from jaxcone.backend.native.memory import Array

_SWEEPS = 40
"""Jacobi's method takes fewer than ten sweeps on any matrix of this size. The limit only makes the loop finite."""


def _number(array: Array, number: float) -> Register:
    return array.buffer.code.constant(number, array.buffer.dtype).widened(array.lanes)


def _sum(
    code: Code, start: Index, stop: Index, first: Register, step: Callable[[Register, Index], Register]
) -> Register:
    state = [first]
    for index in loop(code, start, stop, state):
        state[0] = step(state[0], index)
    return state[0]


def rewrite(array: Array, entry: Callable[..., Register | float]) -> None:
    """Set every entry to a function of its indices."""
    for place in nest(array.buffer.code, array.shape, hoists=False):
        array.set(place, entry(*place))


def mirror(array: Array) -> None:
    """Copy the lower triangle of a matrix to the upper one."""
    for row in loop(array.buffer.code, 0, array.shape[0]):
        for column in loop(array.buffer.code, 0, row):
            array.set((column, row), array.get(row, column))


def _identity(array: Array, plus: Register | float = 0) -> None:
    rewrite(array, lambda i, j: register_of(array.buffer.code, i - j).equals(0).astype(array.buffer.dtype) + plus)


def cholesky(e: Emitter, A: Array, L: Array) -> None:
    """Column by column, four rows at a time, from the lower triangle. A matrix that is not definite gives NaN."""
    code, n = e.code, A.shape[0]
    height, definite = min(n, 4), [code.constant(True, BOOL).widened(L.lanes)]
    for k in loop(code, 0, n, definite):
        for start in loop(code, k, n, step=height):
            rows = [index_of(register_of(code, start).minimum(n - height)) + row for row in range(height)]
            sums = [A.get(row, k).widened(L.lanes) for row in rows]
            for j in loop(code, 0, k, sums):
                factor = -L.get(k, j)
                sums[:] = [total.plus_product(L.get(row, j), factor) for row, total in zip(rows, sums, strict=True)]
            for row, total in zip(rows, sums, strict=True):
                L.set((row, k), total)
        pivot = L.get(k, k)
        definite[0], root = definite[0] & (pivot > 0), pivot.intrinsic("sqrt")
        inverse = root.like(1) / root
        L.set((k, k), root)
        for row in loop(code, k + 1, n):
            L.set((row, k), L.get(row, k) * inverse)
        for row in loop(code, 0, k):
            L.set((row, k), 0)
    with code.when((~definite[0]).any()):
        rewrite(L, lambda i, j: definite[0].select(L.get(i, j), math.nan))


def _backwards(array: Array, axes: int) -> Array:
    """The view that runs backwards along the first `axes` axes."""
    start = array.start + sum((array.shape[axis] - 1) * array.strides[axis] for axis in range(axes))
    return array._replace(start=start, strides=tuple(-s if axis < axes else s for axis, s in enumerate(array.strides)))


def triangular_solve(e: Emitter, L: Array, B: Array, X: Array, *, lower: bool, unit: bool) -> None:
    """Solve LX = B, with a tile of X in registers while the solved rows are subtracted from it."""
    code, (n, count) = e.code, X.shape
    if not lower:
        L, B, X = _backwards(L, 2), _backwards(B, 1), _backwards(X, 1)
    width = -(-count // -(-count // 4))
    height = min(n, 4 if width <= 2 and n > 8 else 1)
    for first in tiles(code, count, width, hoists=False, is_long=True):
        # A tile that overlaps the one before solves some rows again, to the same bits.
        for top in tiles(code, n, height, hoists=False, is_long=height > 1):
            cells = [(top + i, first + j) for i in range(height) for j in range(width)]
            sums = [B.get(*cell).widened(X.lanes) for cell in cells]
            for k in loop(code, 0, top, sums):
                left, right = [L.get(top + i, k) for i in range(height)], [-X.get(k, first + j) for j in range(width)]
                sums[:] = [total.plus_product(left[c // width], right[c % width]) for c, total in enumerate(sums)]
            for i, j in np.ndindex(height, width):
                total = sums[i * width + j]
                for k in range(i):
                    total = total.plus_product(L.get(top + i, top + k), -sums[k * width + j])
                sums[i * width + j] = total = total if unit else total / L.get(top + i, top + i)
                X.set((top + i, first + j), total)


def _reflect(code: Code, V: Array, k: Index, factor: Register, C: Array, columns: Iterator[Index]) -> None:
    """Apply I − factor·vvᵀ to columns of C, where v is 1 at k and column k of V below that."""
    m = V.shape[0]
    for j in columns:
        share = -factor * _sum(code, k + 1, m, C.get(k, j), lambda s, i, j=j: s.plus_product(V.get(i, k), C.get(i, j)))  # type: ignore[misc]
        C.set((k, j), C.get(k, j) + share)
        for i in loop(code, k + 1, m):
            C.set((i, j), C.get(i, j).plus_product(V.get(i, k), share))


def householder(e: Emitter, A: Array, R: Array, factors: Array) -> None:
    """The QR factorisation in packed form, as from `geqrf`."""
    code, (m, n), zero = e.code, A.shape, _number(R, 0)
    rewrite(R, A.get)
    for k in loop(code, 0, min(m, n)):
        head, below = R.get(k, k), _sum(code, k + 1, m, zero, lambda most, i, k=k: most.maximum(abs(R.get(i, k))))  # type: ignore[misc]
        is_done, size = below.equals(0), _safe_size(below.maximum(abs(head)))
        shrink = size.like(1) / size
        squares = [zero]
        for i in loop(code, k, m, squares):
            squares[0] = squares[0].plus_product(entry := R.get(i, k) * shrink, entry)
        pivot = -(size * squares[0].intrinsic("sqrt")).intrinsic("copysign", head)
        factor, scale = is_done.select(0, (pivot - head) / pivot), is_done.select(0, size.like(1) / (head - pivot))
        for i in loop(code, k + 1, m):
            R.set((i, k), R.get(i, k) * scale)
        R.set((k, k), is_done.select(head, pivot))
        factors.set((k,), factor)
        _reflect(code, R, k, factor, R, loop(code, k + 1, n))


def householder_product(e: Emitter, V: Array, factors: Array, Q: Array) -> None:
    """The first columns of the product of the reflections."""
    _identity(Q)
    for count in loop(e.code, 0, factors.shape[0]):
        k = factors.shape[0] - 1 - count
        _reflect(e.code, V, k, factors.get(k), Q, loop(e.code, k, Q.shape[1]))


def _safe_size(size: Register) -> Register:
    """A power of two near `size`, by which entries can be divided exactly, and whose inverse is normal."""
    info, whole = np.finfo(size.dtype), np.dtype(f"i{size.dtype.itemsize}")
    bounded = size.maximum(info.tiny).minimum(2.0 ** (info.maxexp - 2))
    return (bounded.reinterpreted(whole) & -(1 << info.nmant)).reinterpreted(size.dtype)


def _normalized(code: Code, W: Array, entry: Callable[[Index, Index], Register]) -> Register:
    """Fill W with entries below 4 in size, and return their unit, which is NaN unless they are all finite."""
    most = [_number(W, 0)]
    for place in nest(code, W.shape, most, hoists=False):
        W.set(place, value := entry(*place))
        most[0] = most[0].maximum(abs(value))
    unit = (most[0] < math.inf).select(_safe_size(most[0]), math.nan)
    shrink = unit.like(1) / unit
    rewrite(W, lambda i, j: W.get(i, j) * shrink)
    return unit


class _Rotation:
    """The plane rotation that makes [[a, c], [c, b]] diagonal, in the lanes where c is not negligible."""

    def __init__(self, a: Register, b: Register, c: Register, floor: float, slack: int = 1) -> None:
        eps = float(np.finfo(a.dtype).eps)
        self.needed = c * c > (abs(a * b) * (slack * eps**2)).maximum(floor)
        gap = b - a
        self.tangent = (c + c) / (
            gap + (gap * gap).plus_product(c + c, c + c).intrinsic("sqrt").intrinsic("copysign", gap)
        )
        self.cosine = a.like(1) / a.like(1).plus_product(self.tangent, self.tangent).intrinsic("sqrt")
        self.sine = self.tangent * self.cosine

    def turn(self, M: Array, p: Index, q: Index, mirrored: bool = False) -> None:
        """Rotate two columns of M. A symmetric matrix's rows are `mirrored` from them."""
        for i in loop(M.buffer.code, 0, M.shape[0]):
            x, y = M.get(i, p), M.get(i, q)
            new = (x * self.cosine).plus_product(y, -self.sine), (y * self.cosine).plus_product(x, self.sine)
            for column, rotated, old in zip((p, q), new, (x, y), strict=True):
                M.set((i, column), rotated := self.needed.select(rotated, old))
                if mirrored:
                    M.set((column, i), rotated)


def _sweeps(e: Emitter, n: int, lanes: int, visit: Callable[[Index, Index], Register]) -> None:
    """Visit every pair of indices, until a whole sweep has rotated no active lane."""
    code, count = e.code, e.space.new((), INDEX)
    count.set((), 0)
    with code.forever() as go_on_if:
        moved = [code.constant(False, BOOL).widened(lanes)]
        for p in loop(code, 0, n - 1, moved):
            for q in loop(code, p + 1, n, moved):
                moved[0] = moved[0] | visit(p, q)
        count.set((), done := count.get() + 1)
        go_on_if((moved[0] & e.active if lanes > 1 else moved[0]).any() & (done < _SWEEPS))


def _order(code: Code, values: Array, matrices: list[Array], *, descending: bool) -> None:
    """Sort `values`, and the columns of the matrices with them."""
    for p in loop(code, 0, values.shape[0] - 1):
        for q in loop(code, p + 1, values.shape[0]):
            swap = values.get(p) < values.get(q) if descending else values.get(p) > values.get(q)
            with code.when(swap.any()):
                for M in (values._replace(shape=(1, *values.shape), strides=(0, *values.strides)), *matrices):
                    for i in loop(code, 0, M.shape[0]):
                        x, y = M.get(i, p), M.get(i, q)
                        M.set((i, p), swap.select(y, x))
                        M.set((i, q), swap.select(x, y))


def eigh(e: Emitter, A: Array, V: Array | None, values: Array) -> None:
    """Jacobi's method, from the lower triangle. The vectors are left out if `V` is None."""
    code, n, dtype = e.code, A.shape[0], A.buffer.dtype
    W = e.space.new((n, n), dtype, values.lanes)

    def symmetric(i: Index, j: Index) -> Register:
        row, column = register_of(code, i), register_of(code, j)
        return A.get(index_of(row.maximum(column)), index_of(row.minimum(column)))

    def visit(p: Index, q: Index) -> Register:
        a, b, c = W.get(p, p), W.get(q, q), W.get(p, q)
        rotation = _Rotation(a, b, c, float(np.finfo(dtype).eps) ** 4)
        with code.when(rotation.needed.any()):
            rotation.turn(W, p, q, mirrored=True)
            shift = rotation.needed.select(rotation.tangent * c, 0)
            W.set((p, p), a - shift)
            W.set((q, q), rotation.needed.select(b + shift, b))
            for place in ((p, q), (q, p)):
                W.set(place, rotation.needed.select(0, c))
            if V is not None:
                rotation.turn(V, p, q)
        return rotation.needed

    unit, vectors = _normalized(code, W, symmetric), [] if V is None else [V]
    for M in vectors:
        _identity(M, unit - unit)
    _sweeps(e, n, values.lanes, visit)
    rewrite(values, lambda i: W.get(i, i) * unit)
    _order(code, values, vectors, descending=False)


def svd(e: Emitter, A: Array, values: Array, U: Array | None, V: Array | None) -> None:
    """Hestenes' one-sided Jacobi method, for a matrix with no more columns than rows."""
    code, (m, n), dtype, zero = e.code, A.shape, A.buffer.dtype, _number(values, 0)
    W = e.space.new((m, n), dtype, values.lanes)

    def product(p: Index, q: Index) -> Register:
        return _sum(code, 0, m, zero, lambda total, i: total.plus_product(W.get(i, p), W.get(i, q)))

    def visit(p: Index, q: Index) -> Register:
        rotation = _Rotation(product(p, p), product(q, q), product(p, q), float(np.finfo(dtype).tiny) * 2**24, slack=m)
        with code.when(rotation.needed.any()):
            for M in (W, *vectors):
                rotation.turn(M, p, q)
        return rotation.needed

    unit, vectors = _normalized(code, W, A.get), [] if V is None else [V]
    for M in vectors:
        _identity(M, unit - unit)
    _sweeps(e, n, values.lanes, visit)
    rewrite(values, lambda j: product(j, j).intrinsic("sqrt") * unit)
    _order(code, values, [W, *vectors], descending=True)
    if U is not None:
        # The columns of W are orthogonal, but some may vanish. Reflections complete them to an orthonormal set.
        factors = e.space.new((n,), dtype, values.lanes)
        householder(e, W, W, factors)
        householder_product(e, W, factors, U)
        for j in loop(code, 0, n):
            for i in loop(code, 0, m):
                U.set((i, j), (W.get(j, j) < 0).select(-U.get(i, j), U.get(i, j)))
