"""Time `enclosing_ball` and `svm` beside Miniball, libsvm and liblinear.

Each of our answers is checked against the peer's, to 1e-6 or libsvm's 1e-3, before its time counts.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import miniball
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, LinearSVC

import jaxcone as jc
from experiments.benchmarks.measuring import best_time, print_header, print_row, times

ACCURACY = 1e-6
BUDGET = 2.0
"""A call that has used this many seconds is not repeated."""


class Timing(NamedTuple):
    """Our result, and the best time of a call."""

    result: Any
    seconds: float


class Row(NamedTuple):
    """One line of the table. `error` is the relative difference between the two answers."""

    problem: str
    ours: Timing
    peer: str
    peer_seconds: float
    error: float
    allowed: float = ACCURACY

    @property
    def speed(self) -> float:
        """Ours over the peer's, which is NaN if the answers differ."""
        agrees = np.all(self.ours.result.ok) and self.error <= self.allowed
        return self.peer_seconds / self.ours.seconds if agrees else np.nan

    def cells(self) -> list[str]:
        ours, theirs = (f"{1e3 * seconds:,.1f} ms" for seconds in (self.ours.seconds, self.peer_seconds))
        return [self.problem, ours, self.peer, theirs, times(self.speed)]


def time_ours(function: Callable[..., Any], *arguments: Any) -> Timing:
    arguments = jax.block_until_ready(jax.device_put(arguments))
    compiled = jax.jit(function).lower(*arguments).compile()
    seconds, result = best_time(lambda: compiled(*arguments), 7, budget=BUDGET)
    return Timing(result, seconds)


def difference(ours: Any, theirs: Any) -> float:
    return float(np.max(np.abs(np.asarray(ours) / theirs - 1)))


def classes(
    rng: np.random.Generator, count: int, dimension: int, noise: float, gap: float = 0.2
) -> tuple[np.ndarray, np.ndarray]:
    """Normal points, labelled by one coordinate plus noise, moved `gap` apart and rotated."""
    X = rng.normal(size=(count, dimension))
    y = np.sign(X[:, 0] + noise * rng.normal(size=count))
    X[:, 0] += gap / 2 * y
    return X @ np.linalg.qr(rng.normal(size=(dimension, dimension)))[0], y


def ball_against_miniball(rng: np.random.Generator, shrink: int) -> Row:
    X = rng.normal(size=(2**20 // shrink, 3))
    ours, lists = time_ours(jc.enclosing_ball, X), X.tolist()
    seconds, ball = best_time(lambda: miniball.Miniball(lists), 3, budget=BUDGET)
    error = difference(ours.result.radius, ball.squared_radius() ** 0.5)
    return Row(f"Ball, {len(X)} × 3", ours, "Miniball", seconds, error)


def small_balls(rng: np.random.Generator, shrink: int) -> Row:
    X = rng.normal(size=(10_000 // shrink, 32, 3))
    ours, lists = time_ours(jax.vmap(jc.enclosing_ball), X), X.tolist()
    seconds, squares = best_time(
        lambda: [miniball.Miniball(points).squared_radius() for points in lists], 3, budget=BUDGET
    )
    return Row(f"{len(X)} balls, 32 × 3", ours, "Miniball", seconds, difference(ours.result.radius, np.sqrt(squares)))


def hard_margin(rng: np.random.Generator, shrink: int, gap: float = 0.2) -> Row:
    X, y = classes(rng, 2**14 // shrink, 64, 0, gap)
    ours = time_ours(jc.svm, X, y)
    # At its own stopping rule, which gives about four digits. For six it can run into millions of steps.
    peer = SVC(kernel="linear", C=1e6, cache_size=2000)
    seconds, _ = best_time(lambda: peer.fit(X, y), 3, budget=BUDGET)
    error = difference(ours.result.margin, 1 / np.linalg.norm(peer.coef_))
    return Row(f"Hard margin, {len(X)} × 64, {gap:g} apart", ours, "libsvm", seconds, error, allowed=1e-3)


def wide_margin(rng: np.random.Generator, shrink: int) -> Row:
    """libsvm is far quicker on classes that lie well apart."""
    return hard_margin(rng, shrink, 4)


def few_points(rng: np.random.Generator, shrink: int) -> Row:
    """It is quicker still on few of them."""
    return hard_margin(rng, 8 * shrink, 4)


def soft_margin(rng: np.random.Generator, shrink: int) -> Row:
    X, y = classes(rng, 2**14 // shrink, 64, 0.5)
    ours = time_ours(lambda X, y: jc.svm(X, y, 1.0), X, y)
    # liblinear penalises b as well. The classes are symmetric, so b is near 0 and that costs it little.
    for tol in (1e-1, 1e-2, 1e-3, 1e-4):
        peer = LinearSVC(loss="hinge", C=1.0, tol=tol, max_iter=10**6, random_state=0)
        seconds, _ = best_time(lambda peer=peer: peer.fit(X, y), 3, budget=BUDGET)
        value = np.sum(peer.coef_**2) / 2 + np.maximum(1 - y * peer.decision_function(X), 0).sum()
        error = difference(ours.result.value, value)
        if error <= ACCURACY:
            break
    return Row(f"Soft margin, C = 1, {len(X)} × 64", ours, "liblinear", seconds, error)


ROWS = {
    row.__name__: row for row in (ball_against_miniball, small_balls, hard_margin, wide_margin, few_points, soft_margin)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="run only these")
    parser.add_argument("--quick", action="store_true", help="the first row, on a sixteenth of the points")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)

    print_header("Problem", "jaxcone", "Fastest peer", "Its time", "Speed")
    for name in arguments.rows[: 1 if arguments.quick else None]:
        print_row(*ROWS[name](np.random.default_rng(arguments.seed), 16 if arguments.quick else 1).cells())


if __name__ == "__main__":
    main()
