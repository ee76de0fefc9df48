"""From CVXPY's cone program to a `Program`, and back to CVXPY's vectors.

CVXPY writes ‖Fx − g‖² as ‖t‖² with Fx − g = t: one more unknown and one more equality for each row of F. A dense
solver pays for the cube of their number. So they are substituted away, which leaves FᵀF in P, unless that would fill
in a large sparse program, or might lose its digits. A dense program keeps them by a change of unknowns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcone.conic.chordal.patterns import annotated, patterns_of
from jaxcone.conic.program import Program
from jaxcone.core.numerics import dot, rounding
from jaxcone.core.pytrees import all_finite, zero_unless
from jaxcone.exchange.rows import ConeRows, RowMap
from jaxcone.interop.cvxpy.affine import CONSTANT, Affine
from jaxcone.linalg.sparse import Pattern, Sparse, suits_sparse
from jaxcone.linalg.terms import runs, sums_of_products
from jaxcone.linalg.whitening import whitening

_ONLY = np.zeros(1, int)

_CHECKED = 10**9
"""The most work to spend on the singular values of a sparse F."""


class Squares(NamedTuple):
    """The unknowns t = h − Gx that were substituted away, whose part of the objective is ½tᵀQt + qᵀt.

    Vectors are single columns, and so is a diagonal Q. If there is a `T`, the program's unknown is z with x = Tz.
    """

    G: Any
    h: Any
    Q: Any
    q: Any
    T: Any = None

    def curved(self, matrix: Any) -> Any:
        """Q times a matrix."""
        return self.Q * matrix if self.Q.shape[1] == 1 else product(self.Q, matrix)

    def unknowns(self, z: Any) -> tuple[Any, Any]:
        """x and t as columns, from the program's unknown."""
        x = z[:, None] if self.T is None else product(self.T, z[:, None])
        return x, self.h - product(self.G, x)


class Canonical:
    """Minimise ½xᵀPx + cᵀx + offset with Ax + s = b, for s in CVXPY's cones `dims`, as a function of parameters.

    `c` and `offset` come as one column and `[A b]` as one matrix. A matrix cone lists its upper triangle by columns.
    """

    def __init__(self, P: Affine, cost: Affine, Ab: Affine, dims: Any, *, substitute: bool) -> None:
        found, none = (_substitutions(P, Ab, count) for count in (dims.zero if substitute else 0, 0))
        self._arrange(P, cost, Ab, dims, none if _fills_in(P, Ab, *found[:2]) else found)
        if self.is_sparse and not _is_safe(self._squares.G):
            self._arrange(P, cost, Ab, dims, none)

    @property
    def substitutes(self) -> bool:
        """Whether any unknowns were substituted away."""
        return bool(self._pivots.size)

    def _arrange(self, P: Affine, cost: Affine, Ab: Affine, dims: Any, substitutions: tuple[np.ndarray, ...]) -> None:
        (m, n), (rows, columns, self._pivots) = (Ab.shape[0], P.shape[0]), substitutions
        kept_rows, kept = np.setdiff1d(np.arange(m), rows), np.setdiff1d(np.arange(n), columns)
        self._row_order = np.argsort(np.concatenate([kept_rows, rows]))
        self._column_order = np.argsort(np.concatenate([kept, columns]))

        last = np.array([n])
        self._P: Any = P.take(kept, kept) if P.weights.size else None
        self._c, self._offset = cost.take(kept, _ONLY), cost.take(last, _ONLY)
        G, h = (Ab.take(rows, part).times_rows(1 / self._pivots) for part in (kept, last))
        Q = P.take(columns, columns)
        self._squares = Squares(G, h, Q.diagonal() if np.all(Q.rows == Q.columns) else Q, cost.take(columns, _ONLY))

        blocks = [ConeRows("zero", dims.zero - len(rows)), ConeRows("nonnegative", dims.nonneg)]
        blocks += [ConeRows("second_order", size) for size in dims.soc] + [ConeRows("psd", size) for size in dims.psd]
        blocks += [ConeRows("exponential", 3)] * dims.exp + [ConeRows("power", 3, alpha) for alpha in dims.p3d]
        blocks += [ConeRows("generalized_power", len(alpha) + 1, tuple(alpha)) for alpha in dims.pnd]
        self.row_map = RowMap.of_blocks(blocks, "upper")
        # The rows of each leaf are put in order here, once, and not at every call.
        self._leaves = [
            [Ab.take(kept_rows[matrix.indices], part).times_rows(matrix.data) for part in (kept, last)]
            for matrix in self.row_map.matrices
        ]
        self.shape = (sum(block.entries for block in blocks), len(kept))
        self._terms = sum(len(leaf.rows) for leaf, _ in self._leaves) + len(P.rows) + _pairs(G, Q)
        self.is_sparse = suits_sparse(*self.shape, self._terms)

    @property
    def bytes(self) -> int:
        """The size in float64 of the matrices, and if they are dense of the square system that a solver forms."""
        if self.is_sparse:
            return 16 * self._terms
        (m, n), (count, width) = self.shape, self._squares.Q.shape
        return 8 * (n * (m + n + count) + count * width)

    def program(self, parameters: Any, sparse: bool) -> tuple[Program, Squares]:
        """The program at these parameters, and what `expand` needs to undo the substitution."""
        P = self._P and (self._P.sparse if sparse else self._P)(parameters)
        c, offset = self._c(parameters), self._offset(parameters)
        G, *rest, _ = self._squares
        by_rows = sparse and self._squares.Q.shape[1] == 1
        squares = Squares((G.sparse if by_rows else G)(parameters), *(part(parameters) for part in rest))
        T = None
        if self.substitutes:
            if not _is_constant(squares):
                # A NaN in one factor of a product would reach the other's derivative, which a batch may share.
                finite = all_finite(squares)
                squares = Squares(*(p if _is_constant(p) else zero_unless(finite, p) for p in squares))
                offset = jnp.where(finite, offset, jnp.nan)
            G, h, _, q, _ = squares
            P = P if by_rows else self._P(parameters)
            if not (sparse or _has_one_per_row(self._squares.G) or (T := whitening(G)) is None):
                G, c, squares = product(G, T), product(T.T, c), squares._replace(T=T)
                P = product(T.T, product(P, T))
            Qh = squares.curved(h)
            P = _with_squares(P, squares) if by_rows else P + product(G.T, squares.curved(G))
            c, offset = c - product((Qh + q).T, G).T, offset + product(h.T, Qh / 2 + q)
        A, b = {}, {}
        for key, shape, (rows, right) in zip(self.row_map.cone, self.row_map.shapes, self._leaves, strict=True):
            leaf: Any = rows.sparse(parameters) if sparse else rows(parameters)
            A[key] = leaf if sparse else (leaf if T is None else product(leaf, T)).reshape(*shape, len(c))
            b[key] = right(parameters).reshape(shape)
        return Program(c[:, 0], A, b, self.row_map.cone, P, offset[0, 0]), squares

    def annotated(self, program: Program) -> Program:
        """`program`, with the entries of b marked that have terms. Parameters hide the zeros of the others."""
        terms = {key: right for key, (_, right) in zip(self.row_map.cone, self._leaves, strict=True)}
        # A dictionary's leaves come in the order of its keys.
        rights = [terms[key] for key in sorted(terms)]
        patterns = patterns_of(program, lambda place: np.isin(np.arange(rights[place].shape[0]), rights[place].rows))
        return annotated(program, patterns)

    def expand(self, squares: Squares, x: Any, y: Any, is_point: Any) -> tuple[Any, Any]:
        """CVXPY's primal and dual vectors, from those of the program. A certificate is 0 in the rows left out."""
        if not self.substitutes:
            return x, y
        xp = jnp if isinstance(x, jax.Array) else np
        x, t = squares.unknowns(x)
        duals = -(squares.curved(t) + squares.q)[:, 0] / self._pivots.astype(x.dtype)
        x, y = xp.concatenate([x, t])[:, 0], xp.concatenate([y, xp.where(is_point, duals, 0)])
        return x[self._column_order], y[self._row_order]

    def objective(self, parameters: Any, squares: Squares, x: Any) -> Any:
        """The objective with the squares taken last. In the program's own, ‖Fx‖² − 2gᵀFx + ‖g‖² cancels digits."""
        x, t = squares.unknowns(x)
        slope = self._c(parameters) + (
            0 if self._P is None else product((self._P.sparse if self.is_sparse else self._P)(parameters), x) / 2
        )
        return (self._offset(parameters) + product(x.T, slope) + product(t.T, squares.curved(t) / 2 + squares.q))[0, 0]


def is_settled(result: Any, value: Any, tol: Any) -> Any:
    """Whether the gap is small beside the true `value`. The program's own allows for the rounding of ‖g‖²."""
    xp = jnp if isinstance(value, jax.Array) else np
    pairs = list(zip(jax.tree.leaves(result.s), jax.tree.leaves(result.y), strict=True))
    gap, terms = sum(xp.sum(s * y) for s, y in pairs), sum(xp.sum(abs(s * y)) for s, y in pairs)
    return abs(gap) <= 10 * tol * (1 + abs(value)) + rounding(100, value.dtype) * terms


def _has_one_per_row(G: Affine) -> bool:
    """Whether each row of G has at most one entry, so that GᵀG is diagonal."""
    return not np.any((np.diff(G.rows) == 0) & (np.diff(G.columns) != 0))


def _is_safe(G: Affine) -> bool:
    """Whether GᵀG is known to keep the digits of G, whatever the parameters."""
    if _has_one_per_row(G):
        return True
    used = np.unique(G.columns)
    if np.any(G.sources != CONSTANT) or max(G.shape[0], len(used)) * len(used) ** 2 > _CHECKED:
        return False
    return whitening(G.take(np.arange(G.shape[0]), used)(np.zeros(0))) is None


def _is_constant(tree: Any) -> bool:
    return all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree))


def _pairs(G: Affine, Q: Affine) -> int:
    """How many terms GᵀQG has."""
    if np.any(Q.rows != Q.columns):
        return G.shape[1] ** 2
    return int(np.sum(np.bincount(G.rows) ** 2))


def _fills_in(P: Affine, Ab: Affine, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether substituting these rows would leave a large sparse program with many times the entries."""
    kept = np.setdiff1d(np.arange(P.shape[0]), columns)
    if len(kept) <= 500:
        return False
    entries = min(_pairs(Ab.take(rows, kept), P.take(columns, columns)), len(kept) ** 2)
    return entries > 20 * (len(Ab.rows) + len(P.rows))


def _with_squares(P: Sparse, squares: Squares) -> Sparse:
    """P + GᵀQG, for a sparse G and a diagonal Q."""
    G, values = squares.G.pattern, squares.G.values
    first, second = runs(G.starts, G.rows)
    rows, columns = np.append(P.pattern.rows, G.columns[first]), np.append(P.pattern.columns, G.columns[second])
    (pattern, places), of_P = Pattern.of(P.shape, rows, columns), np.arange(len(P.pattern))
    factors = (values, first), (squares.Q[:, 0], G.rows[first]), (values, second)
    total = sums_of_products(len(pattern), places[len(of_P) :], *factors)
    return Sparse(pattern, total + sums_of_products(len(pattern), places[of_P], (P.values, of_P)))


def _substitutions(P: Affine, Ab: Affine, equalities: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and coefficients (±1) of squared unknowns that one equality defines and no other row has."""
    n = P.shape[0]
    free = np.append(np.bincount(P.rows, minlength=n) > 0, False) & (np.bincount(Ab.columns, minlength=n + 1) == 1)
    usable = (Ab.rows < equalities) & (Ab.sources == CONSTANT) & (np.abs(Ab.weights) == 1)
    terms = np.flatnonzero(free[Ab.columns] & usable)
    # A row with several candidates is a constraint among them, such as Σx = 1, and not a definition.
    terms = terms[np.bincount(Ab.rows[terms], minlength=1)[Ab.rows[terms]] == 1]
    chosen = np.zeros(n, bool)
    chosen[Ab.columns[terms]] = True
    while (crossing := chosen[P.rows] != chosen[P.columns]).any():
        chosen[P.rows[crossing]] = chosen[P.columns[crossing]] = False
    terms = terms[chosen[Ab.columns[terms]]]
    return Ab.rows[terms], Ab.columns[terms], Ab.weights[terms]


def product(left: Any, right: Any) -> Any:
    """A matrix product in full precision, which stays a NumPy constant if both factors are."""
    if _is_constant((left, right)):
        left, right = (factor.to_scipy() if isinstance(factor, Sparse) else factor for factor in (left, right))
    elif not (isinstance(left, Sparse) or isinstance(right, Sparse)):
        return dot(left, right)
    return left @ right
