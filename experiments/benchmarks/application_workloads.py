"""Batches of the programs that people bring: control, trajectories, portfolios, flows and a network's layer."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import sparse

from experiments.benchmarks.flat_batch import FlatBatch, Matrices


def _dynamics(F: np.ndarray, G: np.ndarray, horizon: int) -> sparse.csr_array:
    """The rows x[k + 1] − F x[k] − G u[k], over all the states and then all the controls. x[0] is left to b."""
    states = sparse.eye_array(horizon * len(F)) - sparse.kron(sparse.eye_array(horizon, k=-1), F, "csr")
    return sparse.hstack([states, sparse.block_diag([sparse.coo_matrix(-G)] * horizon)], "csr")


def safety_filter(rng: Generator, size: int = 4096) -> FlatBatch:
    """The three controls nearest to a wish, within a box, that keep six barriers up to one costly slack."""
    A = np.zeros((size, 13, 4))
    A[:, :6, :3], A[:, :6, 3] = rng.normal(size=(size, 6, 3)), -1
    A[:, 6:9, :3], A[:, 9:] = np.eye(3), -np.eye(4)
    b, c = np.ones((size, 13)), np.full((size, 4), 10.0)
    b[:, :6], b[:, 12], c[:, :3] = rng.normal(0.7, 0.5, (size, 6)), 0, rng.normal(size=(size, 3))
    return FlatBatch(Matrices.of(np.diag([1.0, 1, 1, 100])), Matrices.of(A), c, b, 0, 13)


def control(rng: Generator, size: int, states: int, controls: int, horizon: int, *, shared: bool) -> FlatBatch:
    """A marginally stable plant, steered from a random state at a quadratic cost, with bounds on everything."""
    n, steps, plants = horizon * (states + controls), horizon * states, 1 if shared else size
    F = np.eye(states) + 0.1 * rng.normal(size=(plants, states, states))
    F /= np.abs(np.linalg.eigvals(F)).max(1)[:, None, None]
    G = rng.normal(size=(plants, states, controls)) / np.sqrt(states)
    box = sparse.vstack([sparse.eye_array(n), -sparse.eye_array(n)])
    each = [Matrices.of(sparse.vstack([_dynamics(*plant, horizon), box])) for plant in zip(F, G, strict=True)]
    A = each[0] if shared else Matrices(each[0].pattern, np.stack([one.values for one in each]))
    limits = np.where(np.arange(n) < steps, 8.0, 0.3)
    b = np.zeros((size, steps + 2 * n))
    b[:, :states], b[:, steps:] = (F @ rng.uniform(-1, 1, (size, states, 1)))[..., 0], np.tile(limits, 2)
    weights = np.concatenate([np.tile(rng.uniform(1, 10, states), horizon), np.full(n - steps, 0.1)])
    return FlatBatch(Matrices.of(sparse.diags_array(weights)), A, np.zeros((size, n)), b, steps, 2 * n)


def mpc_small(rng: Generator, size: int = 512, horizon: int = 10) -> FlatBatch:
    """Four states and two controls, with another plant in each instance."""
    return control(rng, size, 4, 2, horizon, shared=False)


def mpc_large(rng: Generator, size: int = 128, horizon: int = 20) -> FlatBatch:
    """Twelve states and four controls, with one plant for all."""
    return control(rng, size, 12, 4, horizon, shared=True)


def portfolio(rng: Generator, size: int = 128, assets: int = 300, factors: int = 10) -> FlatBatch:
    """Long-only weights and their exposures to a few factors, for many forecasts of the returns."""
    exposures = np.where(rng.random((factors, assets)) < 0.5, rng.normal(size=(factors, assets)), 0)
    equalities = np.block([[exposures, -np.eye(factors)], [np.ones(assets), np.zeros(factors)]])
    A = sparse.vstack([sparse.csr_array(equalities), -sparse.eye_array(assets, assets + factors)])
    variances = np.concatenate([np.sqrt(factors) * rng.uniform(0.1, 1, assets), np.ones(factors)])
    c, b = np.zeros((size, assets + factors)), np.zeros((size, A.shape[0]))
    c[:, :assets], b[:, factors] = -rng.normal(size=(size, assets)), 1
    return FlatBatch(Matrices.of(sparse.diags_array(2 * variances)), Matrices.of(A), c, b, factors + 1, assets)


def shortest_path(rng: Generator, size: int = 256, side: int = 12) -> FlatBatch:
    """A unit of flow from one corner of a grid to the other. One of its equalities is redundant."""
    line, same = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1), sparse.eye_array(side)
    incidence = sparse.hstack([sparse.kron(line, same), sparse.kron(same, line)])
    nodes, edges = incidence.shape
    b = np.zeros((size, nodes + edges))
    b[:, 0], b[:, nodes - 1] = 1, -1
    A, P = sparse.vstack([incidence, -sparse.eye_array(edges)]), sparse.csr_array((edges, edges))
    return FlatBatch(Matrices.of(P), Matrices.of(A), rng.uniform(0.1, 2, (size, edges)), b, nodes, edges)


def landing(rng: Generator, size: int = 256, horizon: int = 30) -> FlatBatch:
    """A point mass under gravity comes to rest at the origin, with the norm of its thrust at most 1.6."""
    dt, eye, steps = 0.5, np.eye(3), 6 * horizon
    F, G = np.block([[eye, dt * eye], [0 * eye, eye]]), np.vstack([dt**2 / 2 * eye, dt * eye])
    thrusts = sparse.block_diag([sparse.coo_matrix(np.vstack([np.zeros(3), -eye]))] * horizon)
    at_rest = sparse.eye_array(6, 9 * horizon, k=steps - 6)
    A = sparse.vstack(
        [_dynamics(F, G, horizon), at_rest, sparse.hstack([sparse.csr_array((4 * horizon, steps)), thrusts])]
    )
    start = np.hstack([rng.normal(0, 4, (size, 2)), rng.uniform(10, 20, (size, 1)), rng.normal(0, 0.5, (size, 3))])
    b = np.zeros((size, A.shape[0]))
    b[:, :steps], b[:, steps + 6 :: 4] = np.tile(-G[:, 2], horizon), 1.6
    b[:, :6] += start @ F.T
    P = sparse.diags_array(np.where(np.arange(9 * horizon) < steps, 0.1, 1))
    return FlatBatch(Matrices.of(P), Matrices.of(A), np.zeros((size, 9 * horizon)), b, steps + 6, 0, (4,) * horizon)


def trend_filter(rng: Generator, size: int = 256, length: int = 100) -> FlatBatch:
    """A noisy signal, smoothed by a penalty on the absolute values of its differences."""
    steps, same = (
        sparse.eye_array(length - 1, length, k=1) - sparse.eye_array(length - 1, length),
        sparse.eye_array(length - 1),
    )
    A, P = (
        sparse.block_array([[steps, -same], [-steps, -same]]),
        sparse.diags_array(1.0 * (np.arange(2 * length - 1) < length)),
    )
    c = np.hstack([-np.cumsum(rng.normal(size=(size, length)), 1), np.full((size, length - 1), 2.0)])
    return FlatBatch(Matrices.of(P), Matrices.of(A), c, np.zeros((size, A.shape[0])), 0, A.shape[0])


def trend(rng: Generator, size: int = 128, length: int = 240) -> FlatBatch:
    """A noisy V, smoothed by an l1 penalty on its second differences, with other weights in each instance."""
    bends, same = (
        sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(length - 2, length)),
        sparse.eye_array(length - 2),
    )
    weighted = [sparse.diags_array(weights) @ bends for weights in rng.uniform(0.5, 2, (size, length - 2))]
    each = [Matrices.of(sparse.block_array([[D, -same], [-D, -same]])) for D in weighted]
    signal = np.abs(np.linspace(-3, 3, length) - rng.normal(size=(size, 1))) + rng.normal(0, 0.3, (size, length))
    P = Matrices.of(sparse.diags_array(1.0 * (np.arange(2 * length - 2) < length)))
    A = Matrices(each[0].pattern, np.stack([one.values for one in each]))
    c, rows = np.hstack([-signal, np.ones((size, length - 2))]), 2 * length - 4
    return FlatBatch(P, A, c, np.zeros((size, rows)), 0, rows)


def qp_layer(rng: Generator, size: int = 512, n: int = 40) -> FlatBatch:
    """A layer of a network: dense weights for the whole batch, and a cost for each example."""
    root, A = rng.normal(size=(2, n, n)) / np.sqrt(n)
    b = np.tile(rng.uniform(0.1, 1, n), (size, 1))
    return FlatBatch(Matrices.of(root @ root.T + 0.1 * np.eye(n)), Matrices.of(A), rng.normal(size=(size, n)), b, 0, n)


def entropy(rng: Generator, size: int = 512, outcomes: int = 30, moments: int = 4) -> FlatBatch:
    """A distribution p with given moments and the most entropy plus score. Each t is below −p·log p."""
    features, k = np.vstack([np.ones(outcomes), rng.normal(size=(moments, outcomes))]), np.arange(outcomes)
    cones = np.zeros((outcomes, 3, 2 * outcomes))
    cones[k, 0, outcomes + k] = cones[k, 1, k] = -1
    A = np.vstack([np.pad(features, ((0, 0), (0, outcomes))), cones.reshape(3 * outcomes, -1)])
    b = np.hstack([rng.dirichlet(np.ones(outcomes), size) @ features.T, np.tile([0, 0, 1], (size, outcomes))])
    c = -np.hstack([rng.normal(size=(size, outcomes)), np.ones((size, outcomes))])
    return FlatBatch(Matrices.of(np.zeros((2 * outcomes,) * 2)), Matrices.of(A), c, b, moments + 1, 0, (), (), outcomes)


def logistic(rng: Generator, size: int = 128, points: int = 40, features: int = 5) -> FlatBatch:
    """Logistic regression with a ridge. A point's loss t has exp(−t) ≤ u, exp(−margin − t) ≤ v and u + v ≤ 1."""
    n, k = features + 3 * points, np.arange(points)
    t, u, v = (features + block * points + k for block in range(3))
    sums, cones = np.zeros((size, points, n)), np.zeros((size, 2, points, 3, n))
    sums[:, k, u] = sums[:, k, v] = cones[:, 0, k, 0, t] = cones[:, 1, k, 0, t] = 1
    cones[:, 0, k, 2, u] = cones[:, 1, k, 2, v] = -1
    cones[:, 1, :, 0, :features] = rng.normal(0.3, 1, (size, points, features))
    A = Matrices.of(np.concatenate([sums, cones.reshape(size, -1, n)], 1))
    c, b = 1.0 * np.isin(np.arange(n), t), np.concatenate([np.ones(points), np.tile([0, 1, 0], 2 * points)])
    P = Matrices.of(np.diag(1.0 * (np.arange(n) < features)))
    return FlatBatch(P, A, np.tile(c, (size, 1)), np.tile(b, (size, 1)), 0, points, (), (), 2 * points)


APPLICATIONS: dict[str, Callable[..., FlatBatch]] = {
    make.__name__: make
    for make in (
        safety_filter,
        mpc_small,
        mpc_large,
        portfolio,
        shortest_path,
        landing,
        qp_layer,
        trend,
        entropy,
        logistic,
    )
}
