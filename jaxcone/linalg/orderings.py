"""Which nodes of a graph to eliminate next, all at once. It runs on the host.

A graph is a symmetric CSR pattern with its diagonal. A choice gives each node the number of its supernode, or −1 if it
waits. No edge joins two supernodes of a choice, so that they can be eliminated side by side.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

Graph: TypeAlias = scipy.sparse.csr_array

_QUICK_TO_ORDER = 4000
"""A graph of this many nodes is ordered in a fraction of a second, whatever its fill."""

_ROUNDS = 8
"""The fill that is slow to order about doubles in each round, and so shows within this many."""

BOLD = 0.6
"""The `share` of `minimum_degree` that takes few rounds, at the price of more fill."""

_ROUGH = 4
"""Eliminating many nodes at once may take this many times the products of a careful order."""


def degrees(graph: Graph) -> np.ndarray:
    """How many other nodes each one is joined to."""
    return np.diff(graph.indptr) - 1


def is_hub(degree: np.ndarray) -> np.ndarray:
    """Which nodes are dense rows or columns. They go last, or they would join all the others."""
    return degree > max(24, 8 * np.median(degree))


def components(graph: Graph, among: np.ndarray) -> np.ndarray:
    """Each connected piece of the nodes `among` as one supernode."""
    choice = np.full(len(among), -1)
    choice[among] = connected_components(graph if among.all() else graph[among][:, among], directed=False)[1]
    return choice


def minimum_degree(graph: Graph, share: float) -> np.ndarray:
    """Supernodes of low degree: up to twice the least, or up to that of a `share` of the nodes.

    Nodes with the same neighbours make one supernode. On a chain this is cyclic reduction, and on a tree it takes the
    leaves and every other node of a path.
    """
    marks = np.random.default_rng(0).integers(2**62, size=graph.shape[0], dtype=np.uint64)
    _, first, twin, sizes = np.unique(
        np.add.reduceat(marks[graph.indices], graph.indptr[:-1]),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    degree = degrees(graph)[first] + 1 - sizes
    low = np.flatnonzero(degree <= max(2 * degree.min(), 2, np.quantile(degree, share)))
    blocked, chosen = np.zeros(graph.shape[0], bool), np.zeros(len(first), bool)
    for node in first[low[np.lexsort((first[low], degree[low]))]].tolist():
        if not blocked[node]:
            chosen[twin[node]] = True
            blocked[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = True
    return np.where(chosen[twin], twin, -1)


def filled(graph: Graph, chosen: np.ndarray, rest: scipy.sparse.csr_array) -> Graph:
    """The graph without the `chosen` nodes. Each row of `rest` has the neighbours of a supernode, which it joins."""
    return scipy.sparse.csr_array(graph[~chosen][:, ~chosen] + rest.T @ rest)


def fills_heavily(graph: Graph, most_products: float) -> bool:
    """Whether a few rounds of `minimum_degree` show that a large graph takes far more products than these to factor.

    Where the fill is heavy, `minimum_degree_order` takes time in the square of the size, and it cannot be stopped.
    """
    products = 0.0
    for _ in range(_ROUNDS):
        if graph.shape[0] <= _QUICK_TO_ORDER:
            break
        chosen = minimum_degree(graph, BOLD) >= 0
        rest = graph[chosen][:, ~chosen]
        # The entries that are left cost the least if all columns have equally many.
        products, least = products + np.sum(np.diff(rest.indptr) ** 2.0) / 2, graph.nnz**2 / graph.shape[0] / 8
        if max(products, least) > _ROUGH * most_products:
            return True
        graph = filled(graph, chosen, rest)
    return False


def minimum_degree_order(graph: Graph) -> np.ndarray:
    """All the nodes one by one, in the order of Liu's multiple minimum degree, with the hubs last."""
    hubs = is_hub(degrees(graph)) if graph.shape[0] else np.zeros(0, bool)
    nodes = np.flatnonzero(~hubs)
    if len(nodes) > 1:
        # SuperLU orders a matrix only on its way to a factor, so it gets one that drops every entry.
        inner = graph[nodes][:, nodes].astype(float) + 100.0 * len(nodes) * scipy.sparse.eye_array(len(nodes))
        matrix = scipy.sparse.csc_array((inner.data, inner.indices.astype(np.intc), inner.indptr.astype(np.intc)))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        nodes = nodes[np.argsort(spilu(matrix, drop_tol=0.5, fill_factor=1, relax=1, panel_size=1, **options).perm_c)]
    return np.append(nodes, np.flatnonzero(hubs))


def dissection(graph: Graph, leaf: int, widest: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Nested dissection down to pieces of `leaf` nodes: each node's supernode, and its height above the leaves.

    All the pieces of one depth are cut together. It gives up, with None, at a separator of over `widest` nodes.
    """
    count = graph.shape[0]
    supernode, left = np.full(count, -1), np.ones(count, bool)
    depths: list[tuple[np.ndarray, np.ndarray]] = []
    while left.any():
        nodes = np.flatnonzero(left)
        inner = graph[left][:, left]
        piece = connected_components(inner, directed=False)[1]
        cut = _separators(inner, piece, leaf)
        if np.bincount(piece, cut).max() > widest:
            return None
        label = piece + supernode.max() + 1
        supernode[nodes[cut]], left[nodes[cut]] = label[cut], False
        depths.append((nodes, label))
    heights, below = np.zeros(supernode.max() + 1, int), np.zeros(count, int)
    for nodes, label in reversed(depths):
        np.maximum.at(heights, label, below[nodes])
        below[nodes] = heights[label] + 1
    return supernode, heights[supernode]


def _last_of_each(piece: np.ndarray, key: np.ndarray) -> np.ndarray:
    """For each piece, the index of its largest key."""
    return np.lexsort((key, piece))[np.cumsum(np.bincount(piece)) - 1]


def _separators(graph: Graph, piece: np.ndarray, leaf: int) -> np.ndarray:
    """In each piece: its hubs, or the best level of a breadth-first search from one of its ends, or all of it."""
    sizes, level = np.bincount(piece), -degrees(graph)
    for _ in range(2):
        level = dijkstra(graph, indices=_last_of_each(piece, level), unweighted=True, min_only=True).astype(int)
    onward = np.maximum.reduceat(level[graph.indices], graph.indptr[:-1]) > level
    depth = level[_last_of_each(piece, level)] + 1
    slot, owner = (np.cumsum(depth) - depth)[piece] + level, np.repeat(np.arange(len(sizes)), depth)
    width, through = np.bincount(slot, onward), np.cumsum(np.bincount(slot)) - (np.cumsum(sizes) - sizes)[owner]
    smaller = np.minimum(through - width, sizes[owner] - through)
    # A lopsided cut is thin, but each one adds a level to the schedule.
    score = np.where(smaller > 0, width / np.maximum(smaller, 1) * np.where(5 * smaller < sizes[owner], 100, 1), np.inf)
    best = _last_of_each(owner, -score)
    cut = (onward & (slot == best[piece])) | ((sizes <= leaf) | np.isinf(score[best]))[piece]
    hubs = is_hub(degrees(graph))
    return np.where((np.bincount(piece, hubs) > 0)[piece], hubs, cut)
