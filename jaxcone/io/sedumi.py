"""SeDuMi's MATLAB files: minimise cᵀx subject to Ax = b, with x in the cone K."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxcone.exchange.rows import ConeRows, triangle_index
from jaxcone.io.assemble import NamedProgram, assemble, reserve, triangle_names
from jaxcone.io.matlab import read_matlab
from jaxcone.io.source import Source, quote

_KINDS = {"f": "free", "l": "nonnegative", "q": "second_order", "r": "rotated", "s": "psd"}


def read_sedumi(source: Source, *, dual: bool = False) -> NamedProgram:
    """Read the primal, in one triangle of each matrix, or the dual: maximise bᵀy with c − Aᵀy in K's dual."""
    variables = read_matlab(source, ("A", "At", "b", "c", "C", "K"))
    b, c = (_matrix(source, variables, *names) for names in (["b"], ["c", "C"]))
    if min(b.shape) > 1 or min(c.shape) > 1:
        raise source.error(f"b and c have the shapes {b.shape} and {c.shape}, expected vectors")
    b, c = b.toarray().ravel(), c.toarray().ravel()
    A = _matrix(source, variables, "A", "At")
    if "A" not in variables:
        A = A.T
    if A.shape != (len(b), len(c)):
        # SeDuMi takes either orientation under either name.
        if A.shape != (len(c), len(b)):
            raise source.error(f"A has the shape {A.shape}, expected {(len(b), len(c))}, the lengths of b and c")
        A = A.T
    blocks = _blocks(source, variables.get("K"), len(c))
    n = len(b) if dual else sum(block.rows for block in blocks)
    if not n or not len(c):
        raise source.error("the problem has no variables")

    if dual:
        blocks = [ConeRows("zero", block.size) if block.kind == "free" else block for block in blocks]
        reserve(source, n, sum(block.entries for block in blocks))
        fold = _fold(blocks)
        mean = scipy.sparse.diags_array(1 / fold.sum(axis=0)) @ fold.T
        program = assemble(source, b, -mean @ A.T, mean @ c, blocks, maximize=True)
        return NamedProgram(program, tuple(f"y{i + 1}" for i in range(n)))
    reserve(source, n, len(b) + sum(block.entries for block in blocks if block.kind != "free"))
    fold = _fold(blocks)
    G = scipy.sparse.vstack([-A @ fold, scipy.sparse.eye_array(n)], format="csr")
    program = assemble(source, fold.T @ c, G, np.concatenate([b, np.zeros(n)]), [ConeRows("zero", len(b)), *blocks])
    names = [f"x{j + 1}" for j in range(sum(block.size for block in blocks if block.kind != "psd"))]
    for j, order in enumerate(block.size for block in blocks if block.kind == "psd"):
        names += triangle_names(f"X{j + 1}", order, 1)
    return NamedProgram(program, tuple(names))


def _matrix(source: Source, variables: dict[str, Any], *names: str) -> Any:
    for name in names:
        if name in variables:
            if isinstance(variables[name], dict) or not np.isfinite(variables[name].data).all():
                raise source.error(f"{name} is not an array of finite numbers")
            return variables[name]
    raise source.error(f"there is no variable {' or '.join(names)}; expected SeDuMi's A (or At), b, c and K")


def _blocks(source: Source, K: Any, length: int) -> list[ConeRows]:
    if not isinstance(K, dict):
        raise source.error("there is no structure K that gives the cones; for a linear program set K.l = length(c)")
    for field, sizes in K.items():
        if field not in _KINDS and sizes.data.any():
            cause = "declares complex data, and only real data are read" if "complex" in field else "is not known"
            raise source.error(f"the field {quote(field)} of K {cause}; expected only f, l, q, r and s")
    blocks = []
    for field, kind in _KINDS.items():
        if field in K:
            source.reserve(8 * K[field].shape[0] * K[field].shape[1], f"K.{field}, as a dense array,")
        sizes = K[field].toarray().ravel() if field in K else np.zeros(0)
        sizes, least = sizes[sizes != 0], 2 if field == "r" else 1
        if not np.all(np.isfinite(sizes) & (sizes >= least) & (sizes == np.round(sizes))):
            raise source.error(f"K.{field} holds a size that is not a whole number of at least {least}")
        blocks += [ConeRows(kind, int(size)) for size in sizes]
    if (total := sum(block.entries for block in blocks)) != length:
        raise source.error(f"the cones of K have {total} entries in all, but c has {length}")
    return blocks


def _fold(blocks: list[ConeRows]) -> scipy.sparse.csr_array:
    """The map from the rows of `blocks` to SeDuMi's x, which holds each matrix in full."""
    places, start = [], 0
    for block in blocks:
        entries = np.arange(block.entries)
        places.append(start + (triangle_index(*np.divmod(entries, block.size)) if block.kind == "psd" else entries))
        start += block.rows
    columns = np.concatenate(places)
    return scipy.sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))
