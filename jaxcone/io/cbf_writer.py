"""Write a `Program` in the Conic Benchmark Format."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxcone.conic.program import Program
from jaxcone.exchange.flat import flatten
from jaxcone.exchange.rows import ConeRows
from jaxcone.io.cbf import KINDS
from jaxcone.io.source import COMPRESSORS
from jaxcone.linalg.maps import is_sparse

_CODES = {kind: code for code, kind in KINDS.items()} | {"exponential": "EXP"}
_NOT_CONVEX = "P: the objective is not convex (or not concave, for maximize), so it has no conic form"


def write_cbf(path: str | os.PathLike[str], program: Program) -> None:
    """Write one instance as a CBF file, compressed if the name ends in `.gz`, `.bz2` or `.xz`.

    Numbers keep every digit. CBF has no quadratic objective, so a `P` adds one last variable t ≥ ½xᵀPx (with −P for
    `maximize`) in a rotated cone. A Hermitian block becomes a real one of twice the order, and a row or a cone that is
    switched off is left out.

    Raises:
        ValueError: for a batch, data that are not finite or a `P` that is not convex. No file is touched then.
    """
    text = "".join(f"{line}\n" for line in _lines(program))
    with COMPRESSORS.get(Path(path).suffix.lower(), open)(path, "wb") as file:
        file.write(text.encode("ascii"))


def _lines(program: Program) -> Iterator[str]:
    # At one half, the row map takes the mean of the two mirror entries of a matrix.
    P, c, A, b, row_map = flatten(program, "upper", off_diagonal=0.5)
    offset = np.asarray(0.0 if program.offset is None else program.offset, np.float64)
    if offset.ndim:
        raise ValueError(f"offset: got shape {offset.shape}, expected a scalar")
    for name, values in {"P": P.data, "c": c, "A": A.data, "b": b, "offset": offset}.items():
        if not np.isfinite(values).all():
            raise ValueError(f"{name}: got a NaN or an infinity, which CBF cannot hold")

    cones = [block for block in row_map.blocks if block.kind != "psd"]
    orders = [block.size for block in row_map.blocks if block.kind == "psd"]
    # The scalar rows go first, and an exponential cone's in reverse.
    kinds = np.array([block.kind for block in row_map.blocks for _ in range(block.rows)], object)
    rows, exponential = np.arange(len(b)), np.flatnonzero(kinds == "exponential")
    rows[exponential] = exponential.reshape(-1, 3)[:, ::-1].ravel()
    rows = rows[np.argsort(kinds == "psd", kind="stable")]
    G, b, split = -scipy.sparse.csr_array(A)[rows], b[rows], sum(block.size for block in cones)
    scalars, constants = G[:split], b[:split]
    if P.nnz:
        root = _sparse_root(P) if is_sparse(program.P) else scipy.sparse.csr_array(_square_root(P.toarray()))
        head = scipy.sparse.csr_array([[1.0], [0.0]])
        scalars = scipy.sparse.block_array([[scalars, None], [None, head], [root, None]])
        constants = np.concatenate([constants, [0, 1], np.zeros(root.shape[0])])
        c, cones = np.append(c, 1.0), [*cones, ConeRows("rotated", 2 + root.shape[0])]

    tables = {weights: k for k, weights in enumerate(dict.fromkeys(filter(None, map(_weights, cones))))}
    names = [f"@{tables[_weights(cone)]}:POW" if _weights(cone) else _CODES[cone.kind] for cone in cones]
    codes = [f"{name} {cone.size}" for name, cone in zip(names, cones, strict=True)]
    version = 3 if tables or "EXP" in names else 2
    yield from ("VER", str(version), "", "OBJSENSE", "MAX" if program.maximize else "MIN")
    if tables:
        yield from ("", "POWCONES", f"{len(tables)} {sum(map(len, tables))}")
        yield from (repr(number) for weights in tables for number in (len(weights), *weights))
    yield from ("", "VAR", f"{len(c)} 1", f"F {len(c)}")
    yield from _section("PSDCON", map(str, orders))
    yield from _section("CON", codes, f"{len(constants)} ")
    yield from _section("OBJACOORD", (f"{j} {value!r}" for j, _, value in _entries(-c if program.maximize else c)))
    if offset:
        yield from ("", "OBJBCOORD", repr(float(offset)))
    # An empty section tells a reader that the coefficients are zero, not lost.
    yield from _section("ACOORD", (f"{i} {j} {value!r}" for i, j, value in _entries(scalars)), keep=bool(cones))
    yield from _section("BCOORD", (f"{i} {value!r}" for i, _, value in _entries(constants)))
    places = [(block, f"{i} {j}") for block, order in enumerate(orders) for i in range(order) for j in range(i + 1)]
    coefficients = (f"{places[row][0]} {j} {places[row][1]} {value!r}" for row, j, value in _entries(G[split:]))
    yield from _section("HCOORD", coefficients, keep=bool(orders))
    limits = (f"{places[row][0]} {places[row][1]} {value!r}" for row, _, value in _entries(b[split:]))
    yield from _section("DCOORD", limits)


def _weights(cone: ConeRows) -> tuple[float, ...]:
    """The weights of a power cone of either kind. Any other cone has none."""
    return (cone.alpha, 1 - cone.alpha) if cone.kind == "power" else cone.alpha or ()


def _section(keyword: str, lines: Iterable[str], total: str = "", *, keep: bool = False) -> list[str]:
    lines = list(lines)
    return ["", keyword, f"{total}{len(lines)}", *lines] if lines or keep else []


def _entries(array: Any) -> Iterator[tuple[int, int, float]]:
    """The row, column and value of each entry that is not zero. A vector is one column."""
    matrix = scipy.sparse.coo_array(array[:, None] if array.ndim == 1 else array)
    matrix.eliminate_zeros()
    return zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist(), strict=True)


def _square_root(upper: np.ndarray) -> np.ndarray:
    """F with FᵀF = P. It is found at a unit diagonal, so that no curvature is lost beside a much larger one."""
    scale = np.sqrt(np.abs(np.diag(upper)))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(upper / np.outer(scale, scale), UPLO="U")
    largest = np.abs(eigenvalues).max()
    if eigenvalues[0] < -1e-5 * largest:
        raise ValueError(_NOT_CONVEX)
    kept = eigenvalues > len(upper) * np.finfo(float).eps * largest
    return np.sqrt(eigenvalues[kept])[:, None] * vectors[:, kept].T * scale


def _sparse_root(upper: Any) -> scipy.sparse.csr_array:
    """F with FᵀF = P, by a sparse Cholesky factorisation. A singular P gets as little more diagonal as allows one."""
    P = scipy.sparse.csr_array(upper + scipy.sparse.triu(upper, 1).T)
    used = np.flatnonzero(abs(P).sum(1))
    P = P[used][:, used]
    if not len(used):
        return scipy.sparse.csr_array((0, upper.shape[1]))
    for share in (0, *np.logspace(-15, -5, 6)) if P.diagonal().min() > 0 else ():
        shifted = (P + scipy.sparse.diags_array(share * P.diagonal())).tocsc()
        try:
            lu = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        if np.array_equal(lu.perm_r, lu.perm_c) and lu.U.diagonal().min() > 0:
            root = scipy.sparse.coo_array(scipy.sparse.diags_array(lu.U.diagonal() ** -0.5) @ lu.U)
            columns = used[np.argsort(lu.perm_c)[root.col]]
            return scipy.sparse.csr_array((root.data, (root.row, columns)), (len(used), upper.shape[1]))
    raise ValueError(_NOT_CONVEX)
