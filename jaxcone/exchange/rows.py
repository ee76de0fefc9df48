"""The linear map between the flat rows of other solvers and file formats, and the leaves of a product of cones."""

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from jaxcone.cones import PSD, Exponential, GeneralizedPower, Nonnegative, Power, SecondOrder, Zero
from jaxcone.cones.interface import Cone
from jaxcone.cones.structure import Layout
from jaxcone.core.inputs import working_dtype
from jaxcone.core.numerics import far_limit
from jaxcone.core.pytrees import PyTree
from jaxcone.linalg.maps import is_sparse
from jaxcone.linalg.sparse import Sparse, assembled
from jaxcone.linalg.terms import ranges, runs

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
    "generalized_power": GeneralizedPower,
    "box": Nonnegative,
    "linear_power": Nonnegative,
}
"""The cone that each kind of rows becomes. A dual cone's rows go through the linear map that takes it to the primal.

The last two kinds are SCS's polyhedral cones, whose leaves become inequalities by `RowMap.through`.
"""

ROOT_HALF = math.sqrt(0.5)

FROM_DUAL_EXPONENTIAL = np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]])
"""The map that takes the dual exponential cone to the primal."""


class ConeRows(NamedTuple):
    """Consecutive rows in one cone. The `size` of a matrix cone is its order.

    The `alpha` of a power cone is a number, and that of a generalised one is a tuple.
    """

    kind: str
    size: int
    alpha: Any = None

    @property
    def rows(self) -> int:
        """The number of flat rows that the cone takes."""
        return self.size * (self.size + 1) // 2 if self.kind == "psd" else self.entries

    @property
    def entries(self) -> int:
        """The number of entries that the cone takes in a leaf."""
        return self.size**2 if self.kind in ("psd", "hermitian") else self.size

    @property
    def key(self) -> str:
        """The name of the leaf in which cones like this one are stacked."""
        if self.kind == "generalized_power":
            return f"{self.kind}_{len(self.alpha)}_{self.size - len(self.alpha)}"
        return f"{self.kind}_{self.size}" if CONES[self.kind] in (SecondOrder, PSD) else self.kind


class RowMap(NamedTuple):
    """A linear map from flat rows to the leaves of `cone`.

    Each leaf has a shape, and a matrix with a row for each of its entries. The `dual_matrices` are the inverse
    transposes of these, and differ from them only for a dual cone or a box.
    """

    blocks: list[ConeRows]
    cone: PyTree
    shapes: list[tuple[int, ...]]
    matrices: list[csr_array]
    dual_matrices: list[csr_array]

    @classmethod
    def of_blocks(cls, blocks: Iterable[ConeRows], triangle: Triangle, off_diagonal: float = ROOT_HALF) -> "RowMap":
        """Gather the blocks into a dict of leaves: one for each linear kind, and a stack for each other kind and size.

        A matrix entry off the diagonal is `off_diagonal` times its row.
        """
        blocks, total = list(blocks), 0
        members: dict[str, list[tuple[ConeRows, int]]] = {}
        for block in (block for block in blocks if block.size):
            if CONES[block.kind].axes and block.size == (len(block.alpha) if block.kind == "generalized_power" else 1):
                block = ConeRows("nonnegative", block.size)  # It has no norm to bound.
            members.setdefault(block.key, []).append((block, total))
            total += block.rows

        cone, shapes, matrices, duals = {}, [], [], []
        for key in sorted(members):
            group, starts = zip(*members[key], strict=True)
            first, kind, counts = group[0], CONES[group[0].kind], np.array([block.rows for block in group])
            rows = np.repeat(starts, counts) + ranges(counts)
            alpha = np.array([block.alpha for block in group])
            cone[key] = kind(alpha) if issubclass(kind, Power | GeneralizedPower) else kind()
            shapes.append((len(group), *[first.size] * kind.axes) if kind.axes else rows.shape)
            matrix = dual = _stacked(_one_cone(first, triangle, off_diagonal), rows, total)
            if key == "dual_exponential":
                maps = FROM_DUAL_EXPONENTIAL, np.linalg.inv(FROM_DUAL_EXPONENTIAL).T
                matrix, dual = (_stacked(one, rows, total) for one in maps)
            elif key == "dual_power":
                sizes = np.stack([alpha, 1 - alpha, np.ones_like(alpha)], -1)
                matrix, dual = _picking(rows, 1 / sizes, total), _picking(rows, sizes, total)
            matrices.append(matrix)
            duals.append(dual)
        return cls(blocks, cone, shapes, matrices, duals)

    @classmethod
    def of_element(cls, cone: PyTree, b: PyTree, triangle: Triangle, off_diagonal: float = ROOT_HALF) -> "RowMap":
        """List the leaves of any product, with the shapes of the NumPy element `b`, in the order of `CONES`.

        A row or a cone that `b` switches off gets no row. A complex matrix takes the rows of the real matrix
        [[Re, −Im], [Im, Re]] / √2, which has the same norm and is semidefinite exactly when it is.
        """
        layout = Layout.of(cone)
        kinds = [_kind(leaf, path) for leaf, path in zip(layout.cones, layout.paths, strict=True)]
        arrays, blocks, leaves, total = layout.split("b", b), [], {}, 0
        for place in sorted(range(len(kinds)), key=lambda place: list(CONES).index(kinds[place])):
            kind, array = kinds[place], arrays[place]
            if kind in ("zero", "nonnegative", "second_order") or array.size == 0:
                kept = _switched_on(layout.cones[place], array)
                count = int(kept.sum())
                size = array.shape[-1] if kind == "second_order" else count
                added = [ConeRows(kind, size)] * (count and count // size)
                leaves[place] = np.eye(1), np.where(kept, total + np.cumsum(kept) - 1, -1)
            else:
                embedded, stack = np.iscomplexobj(array), array.shape[: -CONES[kind].axes]
                block = ConeRows(kind, array.shape[-1] * (2 if embedded else 1))
                added = [block] * math.prod(stack)
                if isinstance(leaf := layout.cones[place], Power | GeneralizedPower):
                    shape = leaf.fitted("cone" + layout.paths[place], stack, working_dtype([])).alpha.shape
                    alphas = np.broadcast_to(np.asarray(leaf.alpha, float), shape).reshape(-1, *shape[len(stack) :])
                    added = [block._replace(alpha=_summing_to_one(a) if a.ndim else float(a)) for a in alphas]
                one, rows = _one_cone(block, triangle, off_diagonal), total + np.arange(block.rows * len(added))
                leaves[place] = _from_real_embedding(one, array.shape[-1]) if embedded else one, rows
            blocks += added
            total += sum(block.rows for block in added)
        matrices = [_stacked(*leaves[place], total) for place in sorted(leaves)]
        return cls(blocks, cone, [array.shape for array in arrays], matrices, matrices)

    def through(self, key: str, change: Any, dual_change: Any) -> "RowMap":
        """This map with the leaf `key`, a vector, multiplied by a matrix, and its dual by another."""
        place = list(self.cone).index(key)
        shapes, matrices, duals = list(self.shapes), list(self.matrices), list(self.dual_matrices)
        shapes[place] = change.shape[:1]
        matrices[place] = csr_array(change @ matrices[place]).sorted_indices()
        duals[place] = csr_array(dual_change @ duals[place]).sorted_indices()
        return self._replace(shapes=shapes, matrices=matrices, dual_matrices=duals)

    @property
    def dual(self) -> "RowMap":
        """The map of the dual vectors. Its `pack` takes a slack back to its rows."""
        return self._replace(matrices=self.dual_matrices, dual_matrices=self.matrices)

    @property
    def rows(self) -> int:
        """The length of a flat vector."""
        return sum(block.rows for block in self.blocks)

    def unpack(self, flat: Any) -> PyTree:
        """The element or linear map with these rows: dense NumPy arrays, unless `flat` is a JAX array or `Sparse`."""
        return Layout.of(self.cone).join(_leaf(*pair, flat) for pair in zip(self.shapes, self.matrices, strict=True))

    def pack(self, name: str, element: PyTree) -> np.ndarray:
        """The rows of an element, by the adjoint of `unpack`. That is its inverse for the default `off_diagonal`."""
        return self.pack_map(name, element).toarray()[:, 0]

    def pack_map(self, name: str, tree: PyTree, *unknowns: int) -> csr_array:
        """The rows of a linear map of this many unknowns, or with no such number of an element, as a sparse matrix."""
        layout, width = Layout.of(self.cone), math.prod(unknowns)
        parts = [csr_array((0, width))]
        for path, leaf, shape in zip(layout.paths, layout.split(name, tree), self.shapes, strict=True):
            array, size = Sparse(leaf).to_scipy() if is_sparse(leaf) else np.asarray(leaf), math.prod(shape)
            if array.shape != (expected := (size, *unknowns) if is_sparse(leaf) else shape + unknowns):
                raise ValueError(f"{name}{path}: got shape {array.shape}, expected {expected}")
            parts.append(csr_array(array.reshape(size, width)))
        adjoint = scipy.sparse.vstack([csr_array((0, self.rows)), *self.matrices]).conj().T
        return csr_array(adjoint @ scipy.sparse.vstack(parts)).real


def _kind(cone: Any, path: str) -> str:
    for kind, known in CONES.items():
        if type(cone) is known:
            return kind
    raise TypeError(f"cone{path}: got {cone}, which other solvers do not have")


def _summing_to_one(weights: np.ndarray) -> tuple[float, ...]:
    """The weights over their sum. The largest takes up the rounding, since Clarabel allows almost none."""
    weights = weights / weights.sum()
    weights[weights.argmax()] += 1 - weights.cumsum()[-1]
    return tuple(weights.tolist())


def _switched_on(cone: Cone, b: Any) -> np.ndarray:
    """For each entry of a leaf of `b`, flattened, whether its cone has a limit in the leaf's precision."""
    off = cone.unlimited(b, far_limit(b.dtype)) if b.size else None
    return np.ones(b.size, bool) if off is None else np.repeat(~np.asarray(off), b.size // off.size)


def _leaf(shape: tuple[int, ...], matrix: csr_array, flat: Any) -> Any:
    """The leaf `matrix @ flat`. It keeps the precision of any `flat` but a SciPy matrix."""
    if scipy.sparse.issparse(flat):
        return (matrix @ flat).toarray().reshape(*shape, flat.shape[1])
    dtype = (flat.values if isinstance(flat, Sparse) else flat).dtype
    dtype = np.result_type(dtype, np.complex64) if np.iscomplexobj(matrix.data) else dtype
    if isinstance(flat, Sparse):
        term, entry = runs(flat.pattern.starts, matrix.indices)
        rows, factors = matrix.tocoo().row[term], ((flat.values, entry), (matrix.data.astype(dtype), term))
        return assembled((matrix.shape[0], flat.shape[1]), rows, flat.pattern.columns[entry], *factors)
    left = Sparse(matrix, matrix.data.astype(dtype)) if isinstance(flat, jax.Array) else matrix
    return (left @ flat.astype(dtype)).astype(dtype).reshape(shape + flat.shape[1:])


def _picking(rows: np.ndarray, weights: np.ndarray, total: int) -> csr_array:
    """The matrix that takes a vector of length `total` to `weights * vector[rows]`, flattened."""
    return csr_array((weights.ravel(), (np.arange(rows.size), rows.ravel())), (rows.size, total))


def _stacked(one: Any, rows: np.ndarray, total: int) -> csr_array:
    """The matrix of a stack of cones that read these `rows` in turn, given that of `one`. Row −1 reads 0."""
    stack = scipy.sparse.kron(scipy.sparse.eye_array(len(rows) // one.shape[1]), one, "coo")
    used = (rows[stack.col] >= 0) & (stack.data != 0)
    return csr_array((stack.data[used], (stack.row[used], rows[stack.col[used]])), (stack.shape[0], total))


def _one_cone(block: ConeRows, triangle: Triangle, off_diagonal: float) -> Any:
    """The matrix from the rows of one cone to its entries. Each entry of a linear kind is a cone."""
    k, axes = block.size, CONES[block.kind].axes
    if axes < 2:
        return scipy.sparse.eye_array(k if axes else 1)
    i, j = np.indices((k, k))
    weight = np.where(i == j, 1.0, off_diagonal)
    if block.kind == "hermitian":
        # SCS's order: down each column, the real diagonal entry and then (real, imaginary) pairs.
        place = 2 * lower_index(i, j, k) - np.minimum(i, j)
        return _picking(place - (i != j), weight, k * k) + _picking(place, 1j * np.sign(i - j) * weight, k * k)
    return _picking(triangle_index(i, j) if triangle == "upper" else lower_index(i, j, k), weight, block.rows)


def _from_real_embedding(real: csr_array, k: int) -> csr_array:
    """The matrix of a complex cone of order k, from that of the real one of twice the order."""
    quarters = np.arange(4 * k * k).reshape(2, k, 2, k).swapaxes(1, 2).reshape(4, -1)
    top_left, top_right, bottom_left, bottom_right = (real[quarter] for quarter in quarters)
    return ROOT_HALF * (top_left + bottom_right + 1j * (bottom_left - top_right))


def lower_index(i: np.ndarray, j: np.ndarray, order: int) -> np.ndarray:
    """Where entry (i, j) of a symmetric matrix stands in its lower triangle, listed by columns."""
    low = np.minimum(i, j)
    return low * (2 * order - low + 1) // 2 + abs(i - j)


def triangle_index(i: Any, j: Any) -> Any:
    """Where entry (i, j) of a symmetric matrix stands in its upper triangle, listed by columns."""
    high, low = (i + j + abs(i - j)) // 2, (i + j - abs(i - j)) // 2
    return high * (high + 1) // 2 + low
