"""The cliques of a chordal extension of a graph, merged and padded to a few orders. It runs on the host."""

import functools
from typing import NamedTuple

import numpy as np

from jaxcone.linalg.orderings import minimum_degree_order
from jaxcone.linalg.sparse import CACHED_PATTERNS, Pattern

_MERGED_ORDERS = 2, 4, 6, 8, 12, 16, 24, 32
"""The orders up to which merging is tried."""

_MOST_ORDERS = 3
"""How many orders the cliques may have. Each is one more stack of cones to compile."""


class Clique(NamedTuple):
    """A clique's nodes in ascending order, of which the first `shared` are also in the clique at `parent`."""

    nodes: np.ndarray
    shared: int
    parent: int


class CliqueTree(NamedTuple):
    """Cliques in a numbering that reverses the order of elimination, so that a parent's nodes come first.

    Attributes:
        numbers: the number of each node of the graph.
        orders: the order that each clique is padded to.
        cost: the predicted cost of the cliques in a step, in the units of `linalg/symbolic.py`.
    """

    numbers: np.ndarray
    cliques: list[Clique]
    orders: np.ndarray
    cost: float


def cone_cost(order: np.ndarray | int) -> np.ndarray:
    """The cost in one step of a semidefinite cone's decompositions and products."""
    order = np.asarray(order, float)
    return 10 * order**3 + 1000 * order**2 + 3000


@functools.lru_cache(CACHED_PATTERNS)
def clique_tree(graph: Pattern) -> CliqueTree:
    """The tree of least predicted cost, for a symmetric pattern with its diagonal."""
    order = minimum_degree_order(graph.matrix())[::-1]
    filled = np.tril(graph.matrix()[order][:, order].toarray(), -1)
    separators, parents = [np.zeros(0, int)] * len(order), np.zeros(len(order), int)
    for node in range(len(order) - 1, 0, -1):
        # The first node of a connected piece hangs from the root, with which it shares nothing.
        separators[node] = np.flatnonzero(filled[node])
        parents[node] = separators[node].max(initial=0)
        filled[parents[node], separators[node][:-1]] = True
    trees = (_padded(np.argsort(order), _merged(separators, parents, most)) for most in _MERGED_ORDERS)
    return min(trees, key=lambda tree: tree.cost)


def _merged(separators: list[np.ndarray], parents: np.ndarray, most: int) -> list[Clique]:
    """Each node's clique joins its parent's if the two have at most `most` nodes, or overlap so far that it pays."""
    own, joins = [[node] for node in range(len(parents))], np.zeros(len(parents), bool)
    # A node's children are taken together, those that share most first, once their own children are settled.
    for node in sorted(range(1, len(parents)), key=lambda node: (-parents[node], -len(separators[node]))):
        parent = parents[node]
        child, above = (len(own[one]) + len(separators[one]) for one in (node, parent))
        merged = above + len(own[node])
        pays = merged**3 <= child**3 + above**3 and 2 * len(separators[node]) > merged > _MERGED_ORDERS[-1]
        if merged <= max(most, child) or pays:
            own[parent], joins[node] = own[parent] + own[node], True
    heads, clique_of = np.flatnonzero(~joins), np.zeros(len(parents), int)
    for index, head in enumerate(heads):
        clique_of[own[head]] = index
    return [
        Clique(np.append(separators[head], sorted(own[head])), len(separators[head]), clique_of[parents[head]])
        for head in heads
    ]


def _padded(numbers: np.ndarray, cliques: list[Clique]) -> CliqueTree:
    """The tree, with the order that costs least to give up raised to the next, until few are left."""
    orders = np.array([len(clique.nodes) for clique in cliques])
    while len(distinct := np.unique(orders)) > 1:
        losses = np.bincount(orders)[distinct[:-1]] * np.diff(cone_cost(distinct))
        if len(distinct) <= _MOST_ORDERS and losses.min() > cone_cost(orders).sum() / 8:
            break
        orders[orders == distinct[losses.argmin()]] = distinct[losses.argmin() + 1]
    # Each entry that two cliques share is an unknown of both, and the unknowns of a clique make a dense block.
    shared = np.array([clique.shared * (clique.shared + 1) / 2 for clique in cliques])
    unknowns = orders + shared + np.bincount([clique.parent for clique in cliques], shared, len(cliques))
    return CliqueTree(numbers, cliques, orders, float(np.sum(cone_cost(orders) + 50 * unknowns**2 + unknowns**3 / 24)))
