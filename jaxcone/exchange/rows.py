"""Between the flat rows that other solvers and file formats use and the leaves of a product of cones."""

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcone.cones import PSD, Exponential, Nonnegative, Power, SecondOrder, Zero
from jaxcone.cones.interface import Cone
from jaxcone.cones.structure import Layout
from jaxcone.core.inputs import working_dtype
from jaxcone.core.pytrees import PyTree
from jaxcone.linalg.maps import is_sparse
from jaxcone.linalg.sparse import Sparse, assembled
from jaxcone.linalg.terms import runs

Triangle = Literal["lower", "upper"]
"""Which triangle of a symmetric matrix is listed, column by column."""

CONES: dict[str, type[Cone]] = {
    "zero": Zero,
    "nonnegative": Nonnegative,
    "second_order": SecondOrder,
    "psd": PSD,
    "hermitian": PSD,
    "exponential": Exponential,
    "dual_exponential": Exponential,
    "power": Power,
    "dual_power": Power,
}
"""The cone that each kind of rows becomes. A dual cone's rows go through the linear map that takes it to the primal."""

ROOT_HALF = math.sqrt(0.5)


class ConeRows(NamedTuple):
    """Consecutive rows in one cone. The `size` of a matrix cone is its order, and a power cone has an `alpha`."""

    kind: str
    size: int
    alpha: Any = None

    @property
    def rows(self) -> int:
        """How many flat rows it takes."""
        return self.size * (self.size + 1) // 2 if self.kind == "psd" else self.entries

    @property
    def entries(self) -> int:
        """How many entries it takes in a leaf."""
        return self.size**2 if self.kind in ("psd", "hermitian") else self.size


class Term(NamedTuple):
    """A leaf is the sum of `weight * flat[rows]` over its terms. Both arrays have the leaf's shape."""

    rows: np.ndarray
    weight: np.ndarray


class RowMap(NamedTuple):
    """A linear map from flat rows to the leaves of `cone`."""

    blocks: list[ConeRows]
    cone: PyTree
    leaves: list[list[Term]]
    inverses: dict[int, list[Term]]
    """For each leaf whose map is not orthogonal, the terms of its inverse transpose."""

    @classmethod
    def of_blocks(cls, blocks: Iterable[ConeRows], triangle: Triangle, off_diagonal: float = ROOT_HALF) -> "RowMap":
        """Gather the blocks into a dict of leaves: one for each linear kind, and a stack for each other kind and size.

        A matrix entry off the diagonal is `off_diagonal` times its row.
        """
        blocks = list(blocks)
        members: dict[ConeRows, list[tuple[range, Any]]] = {}
        start = 0
        for block in blocks:
            if block.kind == "zero":
                group = ConeRows("zero", 0)
            elif block.kind == "nonnegative" or block.size == 1:
                group = ConeRows("nonnegative", 0)
            else:
                group = ConeRows(block.kind, block.size)
            if block.size:
                members.setdefault(group, []).append((range(start, start + block.rows), block.alpha))
            start += block.rows

        cone, leaves, inverses = {}, {}, {}
        for group, own in members.items():
            (spans, alphas), kind = zip(*own, strict=True), CONES[group.kind]
            starts, alpha = np.array([span.start for span in spans]), np.array(alphas)
            key = f"{group.kind}_{group.size}" if kind in (SecondOrder, PSD) else group.kind
            cone[key] = Power(alpha) if kind is Power else kind()
            if group.kind.startswith("dual"):
                leaves[key], inverses[key] = _from_dual(starts, alpha if kind is Power else None)
            elif group.size:
                leaves[key] = _stack(starts, _pattern(group, triangle, off_diagonal))
            else:
                index = np.concatenate([np.arange(span.start, span.stop) for span in spans])
                leaves[key] = [Term(index, np.ones(index.shape))]
        keys = sorted(leaves)
        return cls(blocks, cone, [leaves[key] for key in keys], {keys.index(key): inverses[key] for key in inverses})

    @classmethod
    def of_element(cls, cone: PyTree, b: PyTree, triangle: Triangle, off_diagonal: float = ROOT_HALF) -> "RowMap":
        """List the leaves of any product, with the shapes of the NumPy element `b`, in the order of `CONES`.

        A `Nonnegative` entry where `b` is +inf gets no row. A complex matrix takes the rows of the real matrix
        [[Re, −Im], [Im, Re]] / √2, which has the same norm and is semidefinite exactly when it is.
        """
        layout = Layout.of(cone)
        kinds = [_kind(leaf, path) for leaf, path in zip(layout.cones, layout.paths, strict=True)]
        arrays = layout.split("b", b)
        blocks: list[ConeRows] = []
        leaves = {}
        start = 0
        for place in sorted(range(len(kinds)), key=lambda place: list(CONES).index(kinds[place])):
            kind, array = kinds[place], arrays[place]
            if kind in ("zero", "nonnegative") or array.size == 0:
                kept = (array != np.inf) | (kind == "zero")
                added = [ConeRows(kind, int(kept.sum()))] if kept.any() else []
                index = np.where(kept, start + np.cumsum(kept).reshape(array.shape) - 1, 0)
                leaves[place] = [Term(index, np.asarray(kept, float))]
            else:
                embedded = np.iscomplexobj(array)
                block = ConeRows(kind, array.shape[-1] * (2 if embedded else 1))
                stack = array.shape[: -CONES[kind].axes]
                added = [block] * math.prod(stack)
                if isinstance(leaf := layout.cones[place], Power):
                    leaf.fitted("cone" + layout.paths[place], stack, working_dtype([]))
                    alphas = np.broadcast_to(np.asarray(leaf.alpha, float), stack).ravel().tolist()
                    added = [block._replace(alpha=alpha) for alpha in alphas]
                pattern = _pattern(block, triangle, off_diagonal)
                starts = (start + block.rows * np.arange(len(added))).reshape(stack)
                leaves[place] = _stack(starts, _from_real_embedding(*pattern) if embedded else pattern)
            blocks += added
            start += sum(block.rows for block in added)
        return cls(blocks, cone, [leaves[place] for place in sorted(leaves)], {})

    @property
    def dual(self) -> "RowMap":
        """The map of the dual vectors. Its `pack` takes a slack back to its rows."""
        return self._replace(leaves=[self.inverses.get(place, terms) for place, terms in enumerate(self.leaves)])

    @property
    def rows(self) -> int:
        """The length of a flat vector."""
        return sum(block.rows for block in self.blocks)

    def unpack(self, flat: Any) -> PyTree:
        """The element or linear map with these rows: dense NumPy arrays, unless `flat` is a JAX array or `Sparse`."""
        if isinstance(flat, Sparse):
            leaves: list[Any] = [self._sparse_leaf(terms, flat) for terms in self.leaves]
        elif scipy.sparse.issparse(flat):
            leaves = [
                (self._matrix(terms) @ flat).toarray().reshape(*terms[0].rows.shape, flat.shape[1])
                for terms in self.leaves
            ]
        else:
            leaves = [sum(_gather(flat, term) for term in terms) for terms in self.leaves]
        return Layout.of(self.cone).join(leaves)

    def _sparse_leaf(self, terms: list[Term], flat: Sparse) -> Sparse:
        change = self._matrix(terms).tocoo()
        term, entry = runs(flat.pattern.starts, change.col)
        dtype = np.result_type(flat.values.dtype, np.complex64) if np.iscomplexobj(change.data) else flat.values.dtype
        shape, factors = (change.shape[0], flat.shape[1]), ((flat.values, entry), (change.data.astype(dtype), term))
        return assembled(shape, change.row[term], flat.pattern.columns[entry], *factors)

    def pack(self, name: str, element: PyTree) -> np.ndarray:
        """The rows of an element, by the adjoint of `unpack`. That is its inverse for the default `off_diagonal`."""
        return self._pack(name, element, ()).toarray()[:, 0]

    def pack_map(self, name: str, linear_map: PyTree, unknowns: int) -> scipy.sparse.csr_array:
        """As `pack`, for a linear map."""
        return self._pack(name, linear_map, (unknowns,))

    def _pack(self, name: str, tree: PyTree, last: tuple[int, ...]) -> scipy.sparse.csr_array:
        layout, width = Layout.of(self.cone), math.prod(last)
        parts = [scipy.sparse.coo_array((self.rows, width))]
        for path, leaf, terms in zip(layout.paths, layout.split(name, tree), self.leaves, strict=True):
            array, index = Sparse(leaf).to_scipy() if is_sparse(leaf) else np.asarray(leaf), terms[0].rows
            expected = (index.size, *last) if is_sparse(leaf) else index.shape + last
            if array.shape != expected:
                raise ValueError(f"{name}{path}: got shape {array.shape}, expected {expected}")
            columns = scipy.sparse.csr_array(array.reshape(index.size, width))
            parts.append((self._matrix(terms).conj().T @ columns).real.tocoo())
        values, rows, cols = (np.concatenate([getattr(part, key) for part in parts]) for key in ("data", "row", "col"))
        return scipy.sparse.csr_array((values, (rows, cols)), shape=(self.rows, width))

    def _matrix(self, terms: list[Term]) -> scipy.sparse.csr_array:
        size = terms[0].rows.size
        weights = np.concatenate([term.weight.ravel() for term in terms])
        entries, rows = np.tile(np.arange(size), len(terms)), np.concatenate([term.rows.ravel() for term in terms])
        used = weights != 0
        return scipy.sparse.csr_array((weights[used], (entries[used], rows[used])), shape=(size, self.rows))


def _kind(cone: Any, path: str) -> str:
    for kind, known in CONES.items():
        if type(cone) is known:
            return kind
    raise TypeError(f"cone{path}: got {cone}, which other solvers do not have")


def _gather(flat: Any, term: Term) -> Any:
    if not len(flat):
        return np.zeros(term.rows.shape + flat.shape[1:], flat.dtype)
    dtype = np.result_type(flat.dtype, np.complex64) if np.iscomplexobj(term.weight) else flat.dtype
    weight = term.weight.reshape(term.weight.shape + (1,) * (flat.ndim - 1)).astype(dtype)
    return (jnp if isinstance(flat, jax.Array) else np).asarray(flat[term.rows], dtype) * weight


def _stack(starts: np.ndarray, pattern: list[Term]) -> list[Term]:
    """The terms of cones whose rows begin at `starts`, from those of one cone that begins at 0."""
    indices = [np.add.outer(starts, term.rows) for term in pattern]
    return [Term(i, np.broadcast_to(term.weight, i.shape)) for i, term in zip(indices, pattern, strict=True)]


def _pattern(block: ConeRows, triangle: Triangle, off_diagonal: float) -> list[Term]:
    k = block.size
    if CONES[block.kind].axes == 1:
        return [Term(np.arange(k), np.ones(k))]
    i, j = np.indices((k, k))
    high, low = np.maximum(i, j), np.minimum(i, j)
    weight = np.where(i == j, 1.0, off_diagonal)
    if block.kind == "hermitian":
        # SCS's order: down each column, the real diagonal entry and then (real, imaginary) pairs.
        imaginary = low * (2 * k - low) + 2 * (high - low)
        return [Term(imaginary - (i != j), weight + 0j), Term(imaginary, 1j * np.sign(i - j) * weight)]
    if triangle == "upper":
        return [Term(triangle_index(i, j), weight)]
    return [Term(low * (2 * k - low + 1) // 2 + high - low, weight)]


def _from_dual(starts: np.ndarray, alpha: np.ndarray | None) -> tuple[list[Term], list[Term]]:
    """The map from dual power cones, or else dual exponential ones, to the primal cones, and its inverse transpose."""
    if alpha is not None:
        rows, sizes = np.add.outer(starts, np.arange(3)), np.stack([alpha, 1 - alpha, np.ones_like(alpha)], -1)
        return [Term(rows, 1 / sizes)], [Term(rows, sizes)]
    own, swapped = np.arange(3), Term(np.array([1, 0, 2]), np.array([-1.0, -1, 0]))
    there, back = ([Term(own, np.array(weights)), swapped] for weights in ([1.0, 0, 1], [0.0, -1, 1]))
    return _stack(starts, there), _stack(starts, back)


def _from_real_embedding(real: Term) -> list[Term]:
    k = len(real.rows) // 2
    top, bottom = slice(k), slice(k, None)
    quarters = [((top, top), 1), ((bottom, bottom), 1), ((bottom, top), 1j), ((top, bottom), -1j)]
    return [Term(real.rows[at], complex(unit) * ROOT_HALF * real.weight[at]) for at, unit in quarters]


def triangle_index(i: Any, j: Any) -> Any:
    """Where entry (i, j) of a symmetric matrix stands in its upper triangle, listed by columns."""
    high, low = (i + j + abs(i - j)) // 2, (i + j - abs(i - j)) // 2
    return high * (high + 1) // 2 + low
