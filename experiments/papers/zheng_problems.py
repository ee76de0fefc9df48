"""The two problems of Zheng, Varvitsiotis, Tan and Lin: their instances, their objectives, and who solves them.

A solver returns a ball's centre or a slab's normal, and NumPy judges all of them by the paper's own objective.
"""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import jaxcone as jc

GAP = 0.25
"""How far each class is moved from the plane between them, over the largest norm of a point."""


class Peer(NamedTuple):
    """A solver from another package. `solve` takes the data and a time limit, and gives None if it fails."""

    module: str
    solve: Callable[..., np.ndarray | None]
    most_dimensions: float = np.inf


class Problem(NamedTuple):
    """`objective` is to be minimised, and `ours` gives an answer and its steps."""

    generate: Callable[[np.random.Generator, int, int], tuple[np.ndarray, ...]]
    objective: Callable[..., float]
    ours: Callable[..., tuple[jax.Array, jax.Array]]
    peers: dict[str, Peer]

    def installed_peers(self) -> dict[str, Peer]:
        return {name: peer for name, peer in self.peers.items() if find_spec(peer.module.partition(".")[0])}


def squares(X: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", X, X)


def cloud(rng: np.random.Generator, count: int, dimension: int) -> tuple[np.ndarray]:
    """Points uniform in the unit cube."""
    return (rng.random((count, dimension)),)


def classes(rng: np.random.Generator, count: int, dimension: int) -> tuple[np.ndarray, ...]:
    """Two normal clouds in the unit ball, folded onto either side of a random plane and moved `GAP` away from it."""
    normal = rng.standard_normal(dimension)
    normal /= np.linalg.norm(normal)

    def side(sign: int) -> np.ndarray:
        X = rng.standard_normal((count, dimension))
        X /= np.sqrt(squares(X).max())
        heights = X @ normal
        X += np.outer(sign * (np.abs(heights) + GAP) - heights, normal)
        return X

    return side(1), side(-1)


def radius(center: np.ndarray, X: np.ndarray) -> float:
    return np.sqrt(np.max(squares(X) - 2 * (X @ center)) + center @ center)


def negated_width(normal: np.ndarray, P: np.ndarray, Q: np.ndarray) -> float:
    gap = np.min(P @ normal) - np.max(Q @ normal)
    return -gap / np.linalg.norm(normal) if gap > 0 else 0.0


def our_ball(method: Any, steps: int, X: jax.Array) -> tuple[jax.Array, jax.Array]:
    ball = jc.enclosing_ball(X, method=method, max_steps=steps)
    return ball.center, ball.steps


def our_slab(method: Any, steps: int, P: jax.Array, Q: jax.Array) -> tuple[jax.Array, jax.Array]:
    distance = jc.polytope_distance(P, Q, method=method, max_steps=steps)
    return distance.direction, distance.steps


def _clarabel(cost: float, rows: np.ndarray, b: np.ndarray, seconds: float) -> np.ndarray | None:
    """The x that minimises ‖x‖² + cost·t subject to rows @ (x, t) ≤ b."""
    import clarabel

    settings, n = clarabel.DefaultSettings(), rows.shape[1] - 1
    settings.verbose, settings.time_limit = False, seconds
    P, c = sparse.diags(np.append(np.full(n, 2.0), 0), format="csc"), np.append(np.zeros(n), cost)
    cones = [clarabel.NonnegativeConeT(len(rows))]
    solution = clarabel.DefaultSolver(P, c, sparse.csc_matrix(rows), b, cones, settings).solve()
    return np.array(solution.x[:n]) if solution.status == clarabel.SolverStatus.Solved else None


def clarabel_ball(X: np.ndarray, seconds: float) -> np.ndarray | None:
    """The dual of the paper's quadratic program (34)."""
    return _clarabel(1, -np.c_[2 * X, np.ones(len(X))], -squares(X), seconds)


def clarabel_slab(P: np.ndarray, Q: np.ndarray, seconds: float) -> np.ndarray | None:
    """The dual of the paper's quadratic program (35)."""
    rows = np.r_[-np.c_[P, np.ones(len(P))], np.c_[Q, np.ones(len(Q))]]
    return _clarabel(0, rows, -np.ones(len(rows)), seconds)


def miniball_ball(X: np.ndarray, seconds: float) -> np.ndarray:
    import miniball

    return np.array(miniball.Miniball(X.tolist()).center())


def libsvm_slab(P: np.ndarray, Q: np.ndarray, seconds: float) -> np.ndarray:
    from sklearn.svm import SVC

    return SVC(kernel="linear", C=1e6, tol=1e-6).fit(np.r_[P, Q], np.repeat([1, -1], [len(P), len(Q)])).coef_[0]


# Miniball's time explodes with the dimension, and it cannot be given a limit.
CENTROID = Peer("numpy", lambda X, seconds: X.mean(0))
BALL_PEERS = {
    "centroid": CENTROID,
    "Clarabel": Peer("clarabel", clarabel_ball),
    "Miniball": Peer("miniball", miniball_ball, 16),
}
SLAB_PEERS = {
    "centroid": Peer("numpy", lambda P, Q, seconds: P.mean(0) - Q.mean(0)),
    "Clarabel": Peer("clarabel", clarabel_slab),
    "libsvm": Peer("sklearn.svm", libsvm_slab),
}
PROBLEMS = {
    "ball": Problem(cloud, radius, our_ball, BALL_PEERS),
    "SVM": Problem(classes, negated_width, our_slab, SLAB_PEERS),
}
