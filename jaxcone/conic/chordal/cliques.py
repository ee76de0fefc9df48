"""One semidefinite cone as the cones of its cliques, and the way back for its dual.

A matrix with a chordal pattern is semidefinite if and only if it is a sum of semidefinite matrices on the cliques. Its
dual is then known on the cliques alone, and has a semidefinite completion. See Vandenberghe and Andersen, "Chordal
graphs and semidefinite optimization".
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones.blocks import Block
from jaxcone.cones.psd import PSD
from jaxcone.conic.chordal.tree import CliqueTree
from jaxcone.core.numerics import cholesky, dot
from jaxcone.core.pytrees import times
from jaxcone.linalg.terms import Lookup, Terms


def _coordinate(i: np.ndarray, j: np.ndarray, order: int, is_complex: bool) -> np.ndarray:
    """Where `PSD.pack` puts the entry (i, j)."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    return i * order + j if is_complex else high * (high + 1) // 2 + low


def _entries(order: int, is_complex: bool) -> tuple[np.ndarray, np.ndarray]:
    """The entry (i, j) of each coordinate."""
    return np.divmod(np.arange(order**2), order) if is_complex else np.tril_indices(order)


class SplitCone:
    """The rows of the cliques of one cone. Those of one order lie together.

    An entry's data go to the clique nearest the root that has it. Each other clique that has it gets a new unknown
    there, which its parent gives up. A clique is padded with nodes that each have such a share of one diagonal entry.

    Attributes:
        blocks: the stack of the cliques of each order.
        sums: the coordinate of the cone that each row adds to, or −1.
        sources: the coordinate whose data each row gets, or −1.
        gains, losses: for each new unknown, the row that it is added to, and the row that it is taken from.
    """

    def __init__(self, block: Block, tree: CliqueTree) -> None:
        self._block, self._tree, is_complex, order = block, tree, block.is_complex, block.shape[0]
        self._members = [np.flatnonzero(tree.orders == size) for size in np.unique(tree.orders)]
        self.blocks = [block._replace(shape=(int(tree.orders[k[0]]),) * 2, stack=len(k)) for k in self._members]
        listed, nodes = np.concatenate(self._members), np.argsort(tree.numbers)
        ends = np.cumsum(np.repeat([one.dimension for one in self.blocks], [one.stack for one in self.blocks]))
        starts = np.append(0, ends[:-1])[np.argsort(listed)]
        sums, sources, gains, losses = [], [], [], []
        for index in listed:
            (members, shared, parent), size = tree.cliques[index], tree.orders[index]
            i, j = _entries(size, is_complex)
            is_real, is_shared = np.maximum(i, j) < len(members), np.maximum(i, j) < shared
            is_padding = ~is_real & (i == j)
            first, second = (members[k % len(members)] for k in (i, j))
            whole = _coordinate(nodes[first], nodes[second], order, is_complex)
            sums.append(np.where(is_real | is_padding, whole, -1))
            sources.append(np.where(is_real & ~is_shared, whole, -1))
            row, column = (np.searchsorted(tree.cliques[parent].nodes, k[is_shared]) for k in (first, second))
            gains += [starts[index] + np.flatnonzero(mask) for mask in (is_shared, is_padding)]
            losses.append(starts[parent] + _coordinate(row, column, tree.orders[parent], is_complex))
            mirrored = i[is_padding] % len(members)
            losses.append(starts[index] + _coordinate(mirrored, mirrored, size, is_complex))
        self.sums, self.sources, self.gains, self.losses = map(np.concatenate, (sums, sources, gains, losses))

    def completed(self, y: Array) -> Array:
        """The coordinates of a semidefinite matrix that is near `y` on the cliques, for a `y` that is 0 elsewhere.

        It is the completion of greatest determinant, once the diagonal is raised enough to make each clique definite.
        From the root on, a node's row is the combination of its clique's earlier rows that has the right entries there.
        """
        (_, shape, is_complex, _), tree, order = self._block, self._tree, self._block.shape[0]
        nodes, tables = np.argsort(tree.numbers), [self._table(members) for members in self._members]
        Y, matrices, is_given = PSD().unpack(y, shape, is_complex), [], np.zeros(shape, bool)
        for table in tables:
            i, j = nodes[table[:, :, None]], nodes[table[:, None]]
            places = np.where(np.minimum(table[:, :, None], table[:, None]) < 0, -1, i * order + j)
            matrices.append(Lookup.of(places)(Y.ravel()))
            is_given.flat[places[places >= 0]] = True
        shifts = self._shifts(tables, matrices)
        Y += jnp.diag(shifts[tree.numbers]).astype(Y.dtype)
        earlier, weights = self._regressions(tables, matrices, shifts)

        def fill(Y: Array, step: Any) -> tuple[Array, None]:
            node, earlier, weights, stays = step
            row = jnp.where(stays, Y[node], dot(weights, Y[earlier]))
            return Y.at[node].set(row).at[:, node].set(jnp.conj(row)), None

        stays = is_given[nodes] | (tree.numbers[None] > np.arange(order)[:, None])
        steps = nodes.astype(np.int32), nodes[earlier].astype(np.int32), weights, stays
        return PSD().pack(lax.scan(fill, Y, steps)[0])

    def _regressions(self, tables: list[np.ndarray], matrices: list[Array], shifts: Array) -> tuple[np.ndarray, Array]:
        """For each node, the earlier nodes of its clique, and the weights that give its entries there from theirs."""
        earlier = np.zeros((self._block.shape[0], tables[-1].shape[1]), int)
        places = np.full(earlier.shape, -1)
        weights: list[Array] = []
        for members, table, matrix in zip(self._members, tables, matrices, strict=True):
            identity, size = PSD().identity(matrix), table.shape[1]
            root = cholesky(matrix + times(jnp.where(table < 0, 1, Lookup.of(table)(shifts))[..., None], identity))
            # Solving for the rows of the inverse, and not for its columns, keeps each of them right to rounding.
            inverse = lax.linalg.triangular_solve(root, identity, left_side=False, lower=True)
            shared = np.array([self._tree.cliques[index].shared for index in members])
            is_own = (table >= 0) & (np.arange(size)[None] >= shared[:, None])
            k, i, j = np.nonzero(is_own[:, :, None] & np.tri(size, k=-1, dtype=bool))
            earlier[table[k, i], j] = table[k, j]
            places[table[k, i], j] = sum(map(len, weights)) + np.ravel_multi_index((k, i, j), matrix.shape)
            weights.append((-jnp.diagonal(root, 0, -2, -1)[..., None] * inverse).ravel())
        return earlier, Lookup.of(places)(jnp.concatenate(weights))

    def _table(self, members: np.ndarray) -> np.ndarray:
        """The nodes of these cliques of one order, with −1 for padding."""
        size, cliques = self._tree.orders[members[0]], (self._tree.cliques[index].nodes for index in members)
        return np.stack([np.pad(nodes, (0, size - len(nodes)), constant_values=-1) for nodes in cliques])

    def _shifts(self, tables: list[np.ndarray], matrices: list[Array]) -> Array:
        """What each diagonal entry needs, so that all cliques that have it are definite beyond rounding."""
        needs = []
        for table, matrix in zip(tables, matrices, strict=True):
            values = jnp.linalg.eigvalsh(matrix, symmetrize_input=False)
            info, size = jnp.finfo(values.dtype), table.shape[1]
            need = (
                2 * jnp.maximum(-values[:, 0], 0) + 2 * size**0.5 * info.eps * jnp.abs(values[:, -1]) + info.tiny**0.5
            )
            needs.append(jnp.repeat(need, size))
        nodes = np.concatenate([table.ravel() for table in tables])
        return Terms(self._block.shape[0], nodes[nodes >= 0], np.flatnonzero(nodes >= 0)).largest(
            jnp.concatenate(needs)
        )
