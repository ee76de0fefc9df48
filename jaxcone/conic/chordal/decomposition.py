"""A cone program with its sparse semidefinite cones split by their cliques, and the way back for its points."""

import functools
import logging
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones.blocks import Block, Blocks
from jaxcone.conic.chordal.cliques import SplitCone
from jaxcone.conic.chordal.patterns import Graphs
from jaxcone.conic.chordal.tree import clique_tree, cone_cost
from jaxcone.conic.interior_point import InteriorPoint
from jaxcone.conic.kkt.choice import is_too_large, step_cost
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.core.pytrees import settings
from jaxcone.linalg.scaled import ScaledSparse
from jaxcone.linalg.sparse import CACHED_PATTERNS, Pattern, Sparse
from jaxcone.linalg.switched import Switched, whole
from jaxcone.linalg.terms import Lookup, Terms, runs, take

_log = logging.getLogger("jaxcone.cliques")

_STRICTER = 3
"""The errors of the cliques add up in the whole, so they answer to a tolerance that is this many times tighter."""

_GAIN = 7
"""How many times less arithmetic a step must have. Small matrices run it slower, and cliques take more steps."""


@settings
class OnCliques(InteriorPoint):
    """The interior point with one attempt to polish, at its end.

    The cliques' shares of a slack are seldom unique. So further steps lose digits, and do not help a polish that fails.
    """

    def init(self, problem: ConicProblem) -> Any:
        state = super().init(problem)
        assert state.polishing is not None
        once = state.polishing._replace(early=jnp.asarray(False), left=jnp.minimum(state.polishing.left, 1))
        return state._replace(polishing=once)


class Decomposition:
    """The rows and unknowns of the split program. The new unknowns follow the old, and each block is split in place."""

    def __init__(self, blocks: Blocks, A: Pattern, graphs: Graphs) -> None:
        pairs = zip(blocks.blocks, map(graphs.of, blocks.blocks), strict=True)
        self._cones = [None if graph is None else SplitCone(block, clique_tree(graph)) for block, graph in pairs]
        sums: list[np.ndarray]
        (m, n), sums, sources, gains, losses, outer = A.shape, [], [], [], [], 0
        for block, cone in zip(blocks.blocks, self._cones, strict=True):
            size, inner = block.stack * block.dimension, sum(map(len, sums))
            if cone is None:
                sums.append(outer + np.arange(size))
                sources.append(sums[-1])
            else:
                rows, offsets = _stacked_rows(cone, block.stack), outer + block.dimension * np.arange(block.stack)
                for part, table in (sums, cone.sums), (sources, cone.sources):
                    part.append(np.where(table >= 0, offsets[:, None] + table, -1).ravel()[np.argsort(rows.ravel())])
                gains.append(inner + rows[:, cone.gains].ravel())
                losses.append(inner + rows[:, cone.losses].ravel())
            outer += size
        totals, given, added, taken = map(np.concatenate, (sums, sources, gains, losses))
        owners, new = np.flatnonzero(given >= 0), n + np.arange(len(added))
        owner, entries = runs(A.starts, given[owners])
        shape = len(given), n + len(new)
        rows, columns = np.concatenate([owners[owner], added, taken]), np.concatenate([A.columns[entries], new, new])
        self._A, order = Pattern.of(shape, rows, columns)
        # The values of A are followed by a −1 and a 1.
        values = np.concatenate([entries, np.repeat(len(A) + np.arange(2), len(new))])
        self._values, self._sources = values[np.argsort(order)].astype(np.int32), Lookup.of(given)
        self._sums = Terms(m, totals[totals >= 0], np.flatnonzero(totals >= 0))
        self._duals = Terms(m, given[owners], owners)
        self._is_covered = np.bincount(given[owners], minlength=m) > 0

    def covers(self, problem: ConicProblem) -> Array:
        """Whether b is 0 outside the cliques."""
        return jnp.all(self._is_covered | (problem.b == 0))

    def split(self, problem: ConicProblem) -> ConicProblem:
        """The problem on the cliques. It starts cold."""
        A, P, n, dtype = problem.A, problem.P, self._A.shape[1], problem.c.dtype
        assert isinstance(A, Switched) and isinstance(P, ScaledSparse | None)
        values = take(jnp.append(whole(A).entries(), jnp.array([-1, 1], dtype)), self._values)
        rows = Switched(ScaledSparse.of(Sparse(self._A, values)), 1 - self._sources(1 - A.on))
        P = P and ScaledSparse.of(Sparse(Pattern((n, n), P.pattern.rows, P.pattern.columns), P.entries()))
        blocks: list[Block] = []
        for block, cone in zip(problem.blocks.blocks, self._cones, strict=True):
            blocks += [block] if cone is None else [one._replace(stack=block.stack * one.stack) for one in cone.blocks]
        c, b = jnp.pad(problem.c, (0, n - len(problem.c))), self._sources(problem.b)
        return ConicProblem(Blocks(tuple(blocks)), P, c, rows, b, problem.offset, problem.tol / _STRICTER)

    def joined(self, problem: ConicProblem, point: Point) -> Point:
        """The point, or the certificate, of the whole `problem` that one of the split problem stands for."""
        parts = zip(self._cones, problem.blocks.coordinates(self._duals.sum(point.y)), strict=True)
        y = jnp.concatenate(
            [(part if cone is None else jax.vmap(cone.completed)(part)).ravel() for cone, part in parts]
        )
        return Point(point.x[: len(problem.c)], self._sums.sum(point.s), y)


def _stacked_rows(cone: SplitCone, stack: int) -> np.ndarray:
    """For each of a stack of such cones, where its rows lie once the cliques of one order are all together."""
    sizes = [block.stack * block.dimension for block in cone.blocks]
    parts = np.split(np.arange(stack * sum(sizes)), stack * np.cumsum(sizes)[:-1])
    return np.concatenate([part.reshape(stack, -1) for part in parts], 1)


def decomposition(problem: ConicProblem, graphs: Graphs) -> Decomposition:
    """The decomposition of a sparse problem. Its patterns are analysed once, while tracing."""
    return _decomposition(problem.blocks.bare, whole(problem.A).pattern, graphs)


_decomposition = functools.lru_cache(CACHED_PATTERNS)(Decomposition)


def pays(problem: ConicProblem, graphs: Graphs) -> bool:
    """Whether the split problem is predicted to be solved sooner. The problem may have types in place of arrays."""

    def cost(problem: Any) -> float:
        matrices = (block for block in problem.blocks.blocks if block.cone.axes == 2)
        return step_cost(problem) + sum(block.stack * float(cone_cost(block.shape[0])) for block in matrices)

    split = jax.eval_shape(decomposition(problem, graphs).split, problem)
    gains = not is_too_large(split) and _GAIN * cost(split) < cost(problem)
    for graph in graphs.patterns:
        verdict = "is split into its cliques" if gains else "stays whole, since its cliques would save too little"
        _log.info("A semidefinite cone of order %d with %d nonzeros %s.", graph.shape[0], len(graph), verdict)
    return gains
