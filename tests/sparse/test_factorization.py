"""The sparse LDLᵀ against NumPy, and what the analysis finds in a pattern whose nodes are shuffled."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxcone.linalg import symbolic
from jaxcone.linalg.columns import ByColumns, Fill
from jaxcone.linalg.levels import ByLevels
from jaxcone.linalg.terms import Terms


def chain(count, width=1):
    return sparse.kron(
        sparse.eye_array(count // width, k=1) + sparse.eye_array(count // width), np.ones((width, width))
    )


def tree(count):
    children = np.arange(1, count)
    return sparse.coo_array((np.ones(count - 1), (children, (children - 1) // 2)), (count, count))


def grid(count):
    side = round(count**0.5)
    return sparse.kron(chain(side), sparse.eye_array(side)) + sparse.kron(sparse.eye_array(side), chain(side))


def arrow(count):
    return sparse.vstack([np.ones((3, count)), sparse.coo_array((count - 3, count))])


GRAPHS = {
    "chain": chain,
    "block chain": lambda count: chain(count, 5),
    "wide chain": lambda count: chain(count, 20),
    "tree": tree,
    "grid": grid,
    "arrow": arrow,
    "diagonal": sparse.eye_array,
    "random": lambda count: sparse.random_array((count, count), density=2 / count, rng=0),
}


def shuffled(name, count):
    graph, order = sparse.csr_array(GRAPHS[name](count)), np.random.default_rng(0).permutation(count)
    return sparse.csr_array((graph + graph.T + sparse.eye_array(count))[order][:, order] != 0)


def by_columns(graph, signs):
    fills = [Fill.of(graph, order, np.inf) for order, _ in symbolic.column_orders(graph, signs, signs == 0, np.inf)]
    return min(fills, key=lambda fill: fill.cost)


def by_levels(graph, signs):
    return symbolic.schedule(graph, signs, signs == 0)


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("analyse", "shape"), [(by_levels, ByLevels), (by_columns, ByColumns)])
def test_quasi_definite_systems_are_solved(name, analyse, shape):
    graph, rng = shuffled(name, 400), np.random.default_rng(1)
    signs, (i, j), nodes = rng.choice([-1, 1], 400), sparse.tril(graph, -1).coords, np.arange(400)
    below = sparse.coo_array((rng.normal(size=len(i)), (i, j)), graph.shape)
    matrix = (below + below.T).toarray()
    diagonal, side = signs * (0.1 + np.sum(np.abs(matrix) * np.equal.outer(signs, signs), 1)), rng.normal(size=400)
    steps = shape(analyse(graph, signs), signs, [(nodes, nodes), (i, j)], [nodes])
    (found,) = jax.jit(lambda values, side: steps.solve(steps.factor(values, None), [side]))(
        [diagonal, below.data], side
    )
    np.testing.assert_allclose(found, np.linalg.solve(matrix + np.diag(diagonal), side), atol=1e-9)


@pytest.mark.parametrize("name", ["chain", "block chain", "wide chain", "tree", "arrow", "diagonal", "grid"])
def test_a_shuffled_pattern_gets_little_fill_by_columns(name):
    """All but the grid are chordal, so some order has no fill. George's dissection of a grid has 31/8 · N·log₂N."""
    graph, count = shuffled(name, 2500), 2500
    least = 31 / 8 * count * np.log2(count) if name == "grid" else sparse.tril(graph, -1).nnz
    assert len(by_columns(graph, np.ones(count, int)).rows) <= (0.5 if name == "grid" else 1.05) * least


@pytest.mark.parametrize("name", ["chain", "block chain", "tree", "arrow"])
def test_cost_and_memory_follow_the_size_and_steps_its_logarithm(name):
    small, large = (
        symbolic.schedule(shuffled(name, count), np.ones(count, int), np.zeros(count, bool)) for count in (2000, 20000)
    )
    assert large.cost <= 12 * small.cost and large.bytes <= 20 * small.bytes
    assert len(large.stacks) <= min(len(small.stacks) + 5, 15)


@pytest.mark.parametrize("seed", range(4))
def test_sums_of_any_lengths(seed):
    rng = np.random.default_rng(seed)
    targets = rng.permutation(np.repeat(np.arange(300), rng.zipf(1.7, 300).clip(0, 200) - 1))
    (left, right), sources = rng.random((2, 50)), rng.integers(50, size=(2, len(targets)))
    terms, products, largest = Terms(300, targets, *sources), left[sources[0]] * right[sources[1]], np.zeros(300)
    np.maximum.at(largest, targets, products)
    np.testing.assert_allclose(jax.jit(terms.sum)(left, right), np.bincount(targets, products, 300))
    np.testing.assert_allclose(jax.jit(terms.largest)(left, right), largest)


@pytest.mark.parametrize("kind", ["band", "tree", "random"])
def test_heavy_fill_is_seen_before_a_large_graph_is_ordered(kind):
    """A band and a tree have no fill in the best order, and a random graph's factor is mostly dense."""
    rng, n = np.random.default_rng(0), 20_000
    nodes = np.tile(np.arange(n), 1 if kind == "tree" else 6)
    others = {"band": nodes - np.arange(len(nodes)) // n, "tree": rng.random(len(nodes)) * nodes}.get(kind)
    others = rng.integers(n, size=len(nodes)) if others is None else np.maximum(others, 0).astype(int)
    names = rng.permutation(n)
    edges = sparse.coo_array((np.ones(len(nodes)), (names[nodes], names[others])), (n, n))
    graph = sparse.csr_array(edges + edges.T + sparse.eye_array(n)).astype(bool)
    order, _ = next(symbolic.column_orders(graph, np.ones(n), np.zeros(n, bool), 40 * graph.nnz))
    assert order is None if kind == "random" else Fill.of(graph, order, 40 * graph.nnz) is not None
