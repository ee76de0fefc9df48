"""Which entries of a program's semidefinite constraints can be nonzero, as far as that is known while tracing.

The pattern of A is static. That of b is known if b is not traced, is a sparse matrix, or has been `annotated`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcone.cones.blocks import Block
from jaxcone.cones.psd import PSD
from jaxcone.cones.structure import Layout
from jaxcone.conic.chordal.tree import clique_tree, cone_cost
from jaxcone.conic.program import Program
from jaxcone.conic.standard_form import Annotated
from jaxcone.core.pytrees import settings
from jaxcone.linalg.maps import is_sparse
from jaxcone.linalg.sparse import CACHED_PATTERNS, Pattern, Sparse, entries_of

Patterns = tuple[tuple[int, Pattern], ...]

_LEAST_ORDER = 50
"""A smaller cone stays whole, since its cliques could save little beside the time to compile them."""

_FULLEST = 0.25
"""The largest share of nonzeros for which cliques are sought."""


@settings
class Graphs:
    """The symmetric pattern that all the semidefinite cones of one order share, for each order that is to be split."""

    patterns: tuple[Pattern, ...]

    def of(self, block: Block) -> Pattern | None:
        """The pattern of a block's cones, or None if they stay whole."""
        return next((one for one in self.patterns if type(block.cone) is PSD and one.shape == block.shape), None)


def graphs_of(program: Program, given: Any) -> Graphs | None:
    """The patterns whose cliques cost less than their cones, for a `checked` program whose b was `given` so."""
    layout = Layout.of(program.cone)
    leaves = (layout.split("b", tree) for tree in (program.A, program.b, given))
    by_order: dict[int, list[Any]] = {}
    for cone, A, b, leaf in zip(layout.cones, *leaves, strict=True):
        if _is_large(cone, b):
            known = _pattern_of(leaf) if isinstance(A, Sparse) else None
            by_order.setdefault(b.shape[-1], []).append(None if known is None else (A.pattern, known))
    found = (_graph(tuple(pairs)) for pairs in by_order.values() if None not in pairs)
    graphs = [graph for graph in found if graph is not None]
    return Graphs(tuple(graphs)) if graphs and len(program.c) else None


def patterns_of(program: Program, support: Callable[[int], Any] | None = None) -> Patterns:
    """The patterns of the leaves of b that may be worth splitting, by their places.

    For a traced leaf, `support` takes its place and says which of its entries can be nonzero.
    """
    layout, found = Layout.of(program.cone), []
    leaves = zip(layout.cones, layout.split("A", program.A), layout.split("b", program.b), strict=True)
    for place, (cone, A, b) in enumerate(leaves):
        if _is_large(cone, b) and isinstance(A, Sparse) and not _is_full(A.pattern):
            is_traced = isinstance(b, jax.core.Tracer)
            found.append((place, _pattern_of(np.reshape(support(place), b.shape) if support and is_traced else b)))
    return tuple((place, pattern) for place, pattern in found if pattern is not None)


def annotated(program: Program, patterns: Patterns) -> Program:
    """`program`, with patterns attached to those leaves of b, so that they survive tracing."""
    if not patterns:
        return program
    layout = Layout.of(program.cone)
    b = layout.split("b", program.b)
    for place, pattern in patterns:
        b[place] = Annotated(b[place], pattern)
    return dataclasses.replace(program, b=layout.join(b))


def _is_large(cone: Any, b: Any) -> bool:
    return type(cone) is PSD and b.size > 0 and b.shape[-1] >= _LEAST_ORDER


def _is_full(A: Pattern) -> bool:
    return int(np.count_nonzero(np.diff(A.rows))) > _FULLEST * A.shape[0]


def _pattern_of(b: Any) -> Pattern | None:
    """The entries that can be nonzero in any matrix of a leaf of b, or None if they are many or not known."""
    if isinstance(b, Annotated):
        return b.pattern
    if is_sparse(b):
        return entries_of("b", b)[0]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(b)):
        return None
    if isinstance(b, jax.Array) and not b.is_fully_addressable:
        return None
    nonzero = np.any(np.reshape(np.asarray(b) != 0, (-1, *np.shape(b)[-2:])), 0)
    return None if nonzero.mean() > _FULLEST else Pattern(nonzero.shape, *np.nonzero(nonzero))


@functools.lru_cache(CACHED_PATTERNS)
def _graph(leaves: tuple[tuple[Pattern, Pattern], ...]) -> Pattern | None:
    """The union of the patterns of A and b of some leaves of one order, unless its cliques would save nothing."""
    order = leaves[0][1].shape[0]
    graph = np.eye(order, dtype=bool)
    for A, b in leaves:
        graph.flat[A.rows % order**2] = graph[b.rows, b.columns] = True
    graph |= graph.T
    if graph.mean() > _FULLEST:
        return None
    pattern = Pattern(graph.shape, *np.nonzero(graph))
    return pattern if clique_tree(pattern).cost < cone_cost(order) else None
