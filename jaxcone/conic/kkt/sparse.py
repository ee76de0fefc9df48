"""Sparse Newton systems, by an LDLᵀ factorisation of the quasi-definite matrix that `assembly.py` describes.

The order of elimination is fixed and there is no pivoting, so stability comes from regularisation alone, which
refinement then removes. It is kept as small as the order allows: each pivot gets a few roundings of the terms that
will be summed into it. Only an equality that goes before one of its unknowns has no such terms, and gets more.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcone.cones.blocks import Blocks
from jaxcone.conic.kkt.assembly import Coupled, by_block, form_of, least_weight
from jaxcone.conic.kkt.interface import LinearSolver, NewtonSystem, Vectors
from jaxcone.core.pytrees import record, static
from jaxcone.linalg import symbolic
from jaxcone.linalg.columns import ByColumns, Fill
from jaxcone.linalg.ldl import positions
from jaxcone.linalg.levels import ByLevels
from jaxcone.linalg.sparse import Pattern
from jaxcone.linalg.terms import Lookup, Terms, take

# Regularisations, as powers of the unit roundoff.
_FLOOR = 0.7
"""What is added to the diagonal of P."""

_HIGHEST_FLOOR = 0.35
"""What is added to the diagonal of P at a `balance` of 1."""

_EARLY = 0.5
"""The regularisation of an equality that is eliminated before one of its unknowns."""

_LATE = 0.75
"""The regularisation of an equality that is eliminated after its unknowns."""

_BOUNDARY = 0.6
"""The regularisation of a tight row at a solution."""

_NOISE = 64
"""How many roundings of a pivot's terms are added to it at a solution."""

_LIGHT, _FEW_PRODUCTS = 40, 500_000
"""Fill is light up to that many products for each entry of the matrix, or in all. Dense blocks repay heavier fill."""


class NewtonPattern:
    """The nodes and entries of a program's Newton matrix. The unknowns come first, then the rows, then any others."""

    def __init__(self, blocks: Blocks, P: Pattern | None, A: Pattern) -> None:
        n = A.shape[1]
        ends, self.spans, parts = by_block(blocks, A)
        self.forms = [form_of(block)(block, part) for block, part in zip(blocks.blocks, parts, strict=True)]
        counts = [form.pattern.shape[0] for form in self.forms]
        first, m = n + np.cumsum([0, *counts]), sum(counts)
        self.is_equality = np.repeat([not cone.has_interior for cone in blocks.cones], counts)
        self.row_counts = np.diff(ends).tolist()

        self.in_P = np.zeros(0, np.int32) if P is None else np.flatnonzero(P.rows >= P.columns).astype(np.int32)
        pairs = [*([] if P is None else [(P.rows[self.in_P], P.columns[self.in_P])]), *(f.pairs for f in self.forms)]
        i, j = map(np.concatenate, zip(*pairs, strict=True))
        below, places = Pattern.of((n, n), i[i > j], j[i > j])
        self.on_diagonal = Terms(n, i[i == j], np.flatnonzero(i == j))
        self._curved = i[i == j]
        self.below_diagonal = Terms(len(below), places, np.flatnonzero(i > j))

        in_A, formed, further, signs = [], [], [], [np.ones(n, int), -np.ones(m, int)]
        for start, count, form, part in zip(first, counts, self.forms, parts, strict=False):
            in_A.append(start + part.rows if count and not form.has_formed_rows else np.full(len(part), -1))
            if form.has_formed_rows:
                formed.append((start + form.pattern.rows, form.pattern.columns))
            if len(form.signs):
                beyond = sum(map(len, signs)) - count
                further.append(tuple(nodes + np.where(nodes < count, start, beyond) for nodes in form.auxiliary))
                signs.append(form.signs)
        unknowns, rows = np.arange(n), n + np.arange(m)
        self.entries: list[Any] = [
            (unknowns, unknowns),
            (rows, rows),
            (below.rows, below.columns),
            (np.concatenate(in_A), A.columns),
            *formed,
            *further,
        ]
        self.signs, self.unknowns = np.concatenate(signs), n
        self.explicit = np.repeat([form.explicit for form in self.forms], self.row_counts)
        self.invertible = np.repeat([cone.has_interior and cone.axes <= 1 for cone in blocks.cones], self.row_counts)
        # The number of the cone that each row of the program belongs to.
        dimensions = np.repeat([block.dimension for block in blocks.blocks], [block.stack for block in blocks.blocks])
        self.cones = np.repeat(np.arange(len(dimensions)), dimensions)
        # The node of each row of the program, where it has one.
        self.nodes = np.where(np.repeat(np.array(counts) > 0, self.row_counts), 0, -1)
        self.nodes[self.nodes == 0] = n + np.arange(m)

    @staticmethod
    def predicted_bytes(blocks: Blocks, A: Pattern) -> float:
        """The memory of the entries that large cones add, which is wanted before they are listed."""
        pairs = zip(blocks.blocks, by_block(blocks, A)[2], strict=True)
        return sum(Coupled.predicted_bytes(block, part) for block, part in pairs if form_of(block) is Coupled)

    def _graph(self) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
        """The symmetric pattern, the pivots' signs, and the nodes whose pivots are safe from the start."""
        count, (rows, columns) = len(self.signs), self.all_entries()
        lower = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (count, count))
        soft = np.pad(~self.is_equality, (self.unknowns, count - self.unknowns - len(self.is_equality)))
        return lower + lower.T, self.signs, soft

    def schedule(self, budget: float) -> symbolic.Schedule | None:
        """The steps of its factorisation by levels, if they cost less than `budget`."""
        return symbolic.schedule(*self._graph(), budget)

    def fill(self, budget: float) -> Fill | None:
        """The pattern of its factor by columns, if that costs less than `budget` and the fill is light."""
        (graph, signs, soft), best, bar = self._graph(), None, math.inf
        most = min(budget, max(_LIGHT * graph.nnz, _FEW_PRODUCTS))
        for tried, (order, penalty) in enumerate(symbolic.column_orders(graph, signs, soft, most), 1):
            found = None if order is None else Fill.of(graph, self._supported(order), min(most, bar / penalty))
            if found is not None and found.cost < min(budget, bar / penalty):
                best, bar = found, penalty * found.cost
            if best is None and tried == 2:
                break  # Ordering is slow where the fill is heavy, and another beginning changes little.
        return best

    def _supported(self, order: np.ndarray) -> np.ndarray:
        """`order`, in which an unknown that a small cone holds waits until P or some whole cone has given it a pivot.

        With only its regularisation ρ for a pivot it would add bbᵀ/ρ to the cone's −I, which rounding would then lose.
        """
        position, (rows, columns), count = positions(order), self.all_entries(), len(order)
        soft = self.explicit & self.invertible
        cone_of, ends = np.full(count, -1), np.zeros(len(self.cones), int)
        cone_of[self.nodes[soft]] = self.cones[soft]
        np.maximum.at(ends, self.cones[soft], position[self.nodes[soft]])
        held = (cone_of[rows] >= 0) & (columns < self.unknowns)
        cones, unknowns, ready = cone_of[rows[held]], columns[held], np.full(count, np.inf)
        np.minimum.at(ready, unknowns, ends[cones] + 0.5)
        ready[self._curved] = 0
        waits = np.bincount(unknowns, np.bincount(self.cones)[cones] > 1, count) > 0
        return order[np.argsort(np.where(waits, np.maximum(position, ready), position)[order], kind="stable")]

    def all_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the lower triangle."""
        rows, columns = map(np.concatenate, zip(*self.entries, strict=True))
        return rows[rows >= 0], columns[rows >= 0]


@record
class SparseFactors:
    """The `Factors` of a sparse system.

    Attributes:
        units, divisors: what multiplies each entry of f and u, and of g and v, on its way to and from a node.
        added, loosened: the regularisation of P, and of the 1 in the place of D.
    """

    solver: "SparseSolver" = static()
    system: NewtonSystem
    ldl: Any
    units: Array
    divisors: Array
    added: Array
    loosened: Array

    def products(self, u: Array, v: Array) -> Vectors:
        P, A, T, *_ = self.system
        top = A.adjoint(T.transpose(v))
        return top if P is None else top + P.apply(u), T.apply(A.apply(u))

    def back_substitute(self, f: Array, g: Array, *, stably: bool = True) -> Vectors:
        (_, A, T, *_), explicit = self.system, self.solver.pattern.explicit
        if not explicit.all():
            f = f + A.adjoint(T.transpose(jnp.where(explicit, 0, g)))
        u, v = self.solver.factorization.solve(self.ldl, [f * self.units, g * self.divisors])
        u, v = u * self.units, v * self.divisors
        return u, v if explicit.all() else jnp.where(explicit, v, T.apply(A.apply(u)) - g)

    def residual_weights(self) -> Array:
        return 1 / jnp.maximum(jnp.abs(self.system.T.apply(jnp.ones_like(self.divisors))), 1)

    def regularization(self) -> tuple[Array, Array]:
        return self.added, self.loosened


class SparseSolver(LinearSolver):
    """The solver of one pattern. It has one way to factor, whether or not it is asked to do so `stably`."""

    balances, effort = True, 2

    def __init__(self, pattern: NewtonPattern, schedule: symbolic.Schedule | Fill) -> None:
        self.pattern, self.schedule, n, nodes = pattern, schedule, pattern.unknowns, pattern.nodes
        rhs_nodes = [np.arange(n), np.where(pattern.explicit, nodes, -1)]
        shape: Any = ByColumns if isinstance(schedule, Fill) else ByLevels
        self.factorization = shape(schedule, pattern.signs, pattern.entries, rhs_nodes)
        position, (rows, columns) = self.factorization.position, pattern.all_entries()
        is_early = np.bincount(rows[(columns < n) & (position[rows] < position[columns])], minlength=len(position)) > 0
        self._early = is_early[nodes] & (nodes >= 0)
        self._unsupported = self._early & np.append(pattern.is_equality, False)[np.maximum(nodes - n, -1)]
        # A row's equation holds to rounding only if it goes before all its unknowns, and so do the rows of its cone.
        is_late = np.bincount(rows[(columns < n) & (position[rows] > position[columns])], minlength=len(position)) > 0
        late = np.bincount(pattern.cones, is_late[nodes] | ~self._early)[pattern.cones] > 0
        late &= pattern.explicit & pattern.invertible
        self.inexact_rows = late if late.any() else None

    def equality_weight(self, dtype: Any, stably: Array) -> Array:
        return jnp.asarray(float(jnp.finfo(dtype).eps) ** (-_LATE / 2), dtype)

    def boundary_weight(self, dtype: Any) -> Array:
        return jnp.asarray(float(jnp.finfo(dtype).eps) ** (-_BOUNDARY / 2), dtype)

    def factor(self, system: NewtonSystem, stably: Any) -> SparseFactors:
        """A pivot ρ of an unknown leaves errors of eps/ρ in the equalities, so one side's gain is the other's loss."""
        return self._factor(system, *self._regularization(system, system.balance))

    def factor_on_boundary(self, system: Any) -> SparseFactors:
        """The margin against rounding is added in the open, since a singular system's solve has to know it."""
        P, A, T, *_ = system
        (added, loosened), squares = self._regularization(system, 0.0), A.entrywise(jnp.square)
        noise = _NOISE * float(jnp.finfo(added.dtype).eps)
        weights = T.apply(jnp.ones_like(A.rows)) ** 2
        sizes = added + squares.adjoint(jnp.where(self._early, weights / (1 + loosened), 0))
        sizes = sizes if P is None else sizes + P.diagonal()
        on_rows = jnp.where(self.pattern.explicit, noise * weights * squares.apply(1 / sizes), 0)
        return self._factor(system, added + noise * sizes, loosened + on_rows)

    def _regularization(self, system: Any, balance: Array | float) -> tuple[Array, Array]:
        """What is added to P, and to the 1 in the place of D."""
        eps = float(jnp.finfo(system.weight.dtype).eps)
        floor = eps ** (_FLOOR + (_HIGHEST_FLOOR - _FLOOR) * balance)
        early = jnp.minimum(eps**_EARLY, eps / floor) * system.weight**2
        return jnp.full_like(system.A.columns, floor), jnp.where(self._unsupported, early, 0)

    def _factor(self, system: Any, added: Array, loosened: Array) -> SparseFactors:
        (P, A, T, *_), pattern, info = system, self.pattern, jnp.finfo(added.dtype)
        scales = lax.split(A.rows, pattern.row_counts)
        shares = [
            form.share(A.values[slice(*pattern.spans[index : index + 2])], scales[index], T.of_block(index))
            for index, form in enumerate(pattern.forms)
        ]
        weights, rows, coupled, auxiliary = (
            [part for part in parts if part is not None] for parts in zip(*shares, strict=True)
        )
        # The unknowns of the matrix are in the units of A's own values.
        units = 1 / A.columns
        curved = A.values[:0] if P is None else take(P.scaled(units, units).entries(), pattern.in_P)
        among_unknowns, has_node = jnp.concatenate([curved, *coupled]), pattern.nodes >= 0
        inverse = 1 / jnp.maximum(jnp.concatenate(weights), least_weight(added.dtype))
        on_nodes = loosened if has_node.all() else take(loosened, np.flatnonzero(has_node).astype(np.int32))
        floor = [added * units**2, -(1 + on_nodes) * inverse**2]
        diagonal = (1 + 4 * float(info.eps)) * pattern.on_diagonal.sum(among_unknowns) + floor[0]
        values = [diagonal, floor[1], pattern.below_diagonal.sum(among_unknowns), A.values, *rows, *auxiliary]
        divisors = inverse if has_node.all() else Lookup.of(np.maximum(pattern.nodes - len(added), -1))(inverse)
        return SparseFactors(self, system, self.factorization.factor(values, floor), units, divisors, added, loosened)
