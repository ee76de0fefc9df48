"""From the pattern of a symmetric quasi-definite matrix to a schedule of dense steps. It runs on the host.

A step eliminates supernodes that no edge joins, as one stack of padded blocks. Several orders are followed through,
and the one whose steps are predicted to cost least wins. Costs are those of one factorisation and three solves, in
units of one gathered product, which is about a third of a nanosecond on a CPU.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxcone.linalg import orderings
from jaxcone.linalg.orderings import Graph

MAX_BYTES = 2**32
"""The most memory that the factors of one instance, with their tables of indices, may be predicted to take."""

_ANALYSIS_BYTES = 200
"""What an entry of the graph on the way is predicted to bring, in its copies here and in the fill that follows."""

SMALL = 12
"""Blocks of up to this many pivots are factored across their stack. Larger ones go to LAPACK."""

_STEP_COST = 3000
"""For starting a step's kernels."""

_FEW_STEPS = 5
"""A step takes about half a second to compile, so beyond this many each must save ever more to be worth it."""

_UNSTABLE = 2.0
"""An order that does not start with the unknowns needs more regularisation, so it must be this much cheaper."""


class Stack(NamedTuple):
    """Supernodes that are eliminated together. Each has a row of its own nodes, and one of those that it updates."""

    pivots: scipy.sparse.csr_array
    rest: scipy.sparse.csr_array


class Schedule(NamedTuple):
    """The steps so far, their cost, their memory, and the graph of the `nodes` left."""

    stacks: tuple[Stack, ...]
    cost: float
    bytes: float
    graph: Graph
    nodes: np.ndarray


def _block_cost(count: float, pivots: float, rest: float) -> float:
    s, r = pivots, rest
    if s <= SMALL:
        return count * ((2 * s**3 + s * s * r + s * r * r) / 2 + r * r + 5 * s * (s + r))
    return count * ((s**3 / 3 + s * s * r + s * r * r) / 12 + r * r + 30 * s * (s + r) + 8000)


def _stack_cost(s: np.ndarray, r: np.ndarray) -> float:
    """Single pivots need no padding."""
    return (
        float(np.sum(r * (r + 1.0) / 2 + 8 * r + 4))
        if s.max() == 1
        else _block_cost(len(s), *map(float, (s.max(), r.max())))
    )


def _stack_bytes(s: np.ndarray, r: np.ndarray) -> float:
    """An update needs a table of indices, which takes several times its own size to build."""
    if s.max() == 1:
        return 40 * float(np.sum((r + 1.0) ** 2 / 2))
    return len(s) * (40 * float(r.max()) ** 2 / 2 + 24 * float(s.max()) * float(s.max() + r.max()))


def _group(s: np.ndarray, r: np.ndarray, overhead: float) -> list[np.ndarray]:
    """Split supernodes of these sizes into stacks, where padding would cost more than another step."""
    kinds = np.ceil(np.log(s) / np.log(1.3)) * 64 + np.where(s > 1, np.ceil(np.log2(r + 1)), 0)
    order = np.lexsort((r, kinds))
    ends = np.append(np.flatnonzero(np.diff(kinds[order], prepend=-1)), len(s))
    best: list[tuple[float, list[np.ndarray]]] = [(0, [])]
    for last in ends[1:]:
        options = [(cost, stacks, order[first:last]) for first, (cost, stacks) in zip(ends, best, strict=False)]
        costs = [cost + overhead + _stack_cost(s[group], r[group]) for cost, _, group in options]
        _, stacks, group = options[int(np.argmin(costs))]
        best.append((min(costs), [*stacks, group]))
    return best[-1][1]


def _eliminate(old: Schedule, choice: np.ndarray, signs: np.ndarray, budget: float) -> Schedule | None:
    """`old` with these supernodes eliminated, or None if that passes the budget or the limit on memory."""
    chosen, graph = choice >= 0, old.graph
    if not chosen.any():
        return old
    number, positive = np.unique(choice[chosen], return_inverse=True)[1], signs[old.nodes] > 0
    s, positives = np.bincount(number), np.bincount(number, positive[chosen])
    mixed = (positives > 0) & (positives < s)
    if s.max() > SMALL and mixed.any():
        # LAPACK has no factorisation for a block of both signs, so its negative part waits a step.
        waits = chosen.copy()
        waits[chosen] = mixed[number] & ~positive[chosen]
        half = _eliminate(old, np.where(waits, -1, choice), signs, budget)
        return half and _eliminate(half, choice[waits | ~chosen], signs, budget)

    members = scipy.sparse.csr_array(
        (np.ones(len(number), bool), (number, np.flatnonzero(chosen))), (len(s), len(chosen))
    )
    rest, nodes = (members @ graph)[:, ~chosen], old.nodes[~chosen]
    r, overhead = np.diff(rest.indptr), _STEP_COST + graph.nnz / 8 + 3 * len(nodes)
    groups = _group(s, r, overhead + _STEP_COST * (len(old.stacks) / _FEW_STEPS) ** 3)
    costs = [_stack_cost(s[group], r[group]) for group in groups]
    compiling = sum((number / _FEW_STEPS) ** 3 for number in range(len(old.stacks), len(old.stacks) + len(groups)))
    cost = old.cost + sum(cost + overhead for cost in costs) + _STEP_COST * compiling
    size = old.bytes + sum(_stack_bytes(s[group], r[group]) + 10 * graph.nnz for group in groups)
    if cost >= budget or max(size, _ANALYSIS_BYTES * (graph.nnz + np.sum(r**2.0)) * (len(nodes) > 0)) > MAX_BYTES:
        return None

    def renamed(rows: scipy.sparse.csr_array, names: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((rows.data, names[rows.indices], rows.indptr), (rows.shape[0], len(signs)))

    stacks = tuple(Stack(renamed(members[group], old.nodes), renamed(rest[group], nodes)) for group in groups)
    return Schedule(old.stacks + stacks, cost, size, orderings.filled(graph, chosen, rest), nodes)


Chooser = Callable[[Schedule], np.ndarray]


def _follow(schedule: Schedule | None, choose: Chooser, signs: np.ndarray, budget: float) -> Schedule | None:
    """The cheapest schedule under `budget` that takes some steps by `choose`, and then what is left as dense blocks."""
    best = None
    if schedule is None or schedule.cost >= budget:
        return None
    while schedule is not None and len(schedule.nodes):
        # Where the graph is far from dense, even a look at its pieces would be wasted.
        if schedule.graph.nnz > len(schedule.nodes) ** 2 / 100:
            whole = orderings.components(schedule.graph, np.ones(len(schedule.nodes), bool))
            if (finished := _eliminate(schedule, whole, signs, budget)) is not None:
                best, budget = finished, finished.cost
        schedule = _eliminate(schedule, choose(schedule), signs, budget)
    return best if schedule is None else schedule


def _by_dissection(start: Schedule, leaf: int) -> Chooser | None:
    # A separator becomes a dense block, or one of each sign.
    if (found := orderings.dissection(start.graph, leaf, math.sqrt(MAX_BYTES / 12))) is None:
        return None
    supernode, height = np.zeros((2, start.nodes.max() + 1), int)
    supernode[start.nodes], height[start.nodes] = found
    return lambda now: np.where(height[now.nodes] == height[now.nodes].min(), supernode[now.nodes], -1)


def _unknowns(schedule: Schedule, signs: np.ndarray) -> np.ndarray:
    """The positive nodes that are coupled only in small blocks, without the dense columns."""
    among = signs[schedule.nodes] > 0
    if among.any():
        among[among] = ~orderings.is_hub(orderings.degrees(schedule.graph)[among])
    if not among.any():
        return np.full(len(among), -1)
    choice = orderings.components(schedule.graph, among)
    return np.where(among & (np.bincount(choice[among])[choice] <= 4 * SMALL), choice, -1)


def _beginnings(graph: Graph, signs: np.ndarray, soft: np.ndarray, budget: float) -> Iterator[Schedule | None]:
    """A schedule begins with the soft nodes up to some degree."""
    first = Schedule((), 0, 0, graph, np.arange(len(signs)))
    choices = {short.sum(): short for short in (soft & (orderings.degrees(graph) <= most) for most in (4, 1, 32))}
    return (_eliminate(first, np.where(short, first.nodes, -1), signs, budget) for short in choices.values())


def _openings(start: Schedule | None, signs: np.ndarray, budget: float) -> Iterator[tuple[Schedule, float]]:
    """Ways to go on from the soft nodes, each with its penalty: with the unknowns or not."""
    if start is None:
        return
    mixed = bool(np.any(signs[start.nodes] < 0))
    if mixed and (reduced := _eliminate(start, _unknowns(start, signs), signs, budget)) and reduced is not start:
        yield reduced, 1
    yield start, _UNSTABLE if mixed else 1


def _choosers(start: Schedule) -> Iterator[Chooser]:
    for leaf in (SMALL, SMALL // 3) if len(start.nodes) else ():
        if (choose := _by_dissection(start, leaf)) is None:
            break
        yield choose
    yield lambda now: orderings.minimum_degree(now.graph, orderings.BOLD)
    yield lambda now: orderings.minimum_degree(now.graph, 0)


def schedule(graph: Graph, signs: np.ndarray, soft: np.ndarray, budget: float = math.inf) -> Schedule | None:
    """The best schedule that is found under `budget` and `MAX_BYTES`, if any is.

    Args:
        graph: the pattern, symmetric and with its diagonal.
        signs: that of each pivot.
        soft: nodes that no edge joins, and whose pivots are safely away from 0 from the start.
    """
    best, bar = None, _UNSTABLE * budget
    for begun in _beginnings(graph, signs, soft, budget):
        for start, penalty in _openings(begun, signs, budget):
            for choose in _choosers(start) if start.cost < min(budget, bar / penalty) else ():
                if found := _follow(start, choose, signs, min(budget, bar / penalty)):
                    best, bar = found, penalty * found.cost
        if math.isinf(bar):
            # Every order passed the limit on memory, and another beginning changes little.
            break
    return best


def column_orders(
    graph: Graph, signs: np.ndarray, soft: np.ndarray, most_products: float
) -> Iterator[tuple[np.ndarray | None, float]]:
    """Orders of single nodes, each with its penalty. They open as a schedule does, and go on by minimum degree.

    None stands for an order that would clearly take over `most_products`.
    """
    for begun in _beginnings(graph, signs, soft, math.inf):
        for start, penalty in _openings(begun, signs, math.inf):
            if orderings.fills_heavily(start.graph, most_products):
                yield None, penalty
            else:
                rest = start.nodes[orderings.minimum_degree_order(start.graph)]
                yield np.concatenate([*(stack.pivots.indices for stack in start.stacks), rest]), penalty


def too_large(name: str) -> ValueError:
    """The error for a matrix that has no schedule."""
    return ValueError(
        f"{name}: its pattern fills in so much that the factor would pass the limit of {MAX_BYTES / 2**30:g} GiB. "
        "Leave the method to the default, or pass method=PDHG()"
    )
