"""Time `enclosing_ball` and `svm` beside Clarabel, Miniball, libsvm and liblinear.

Each of our answers is checked against the peer's, to 1e-6 or libsvm's 1e-3, before its time counts.
"""

import argparse
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import clarabel
import jax
import miniball
import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, LinearSVC

import jaxcone as jc
from experiments.benchmarks.measuring import best_time

ACCURACY = 1e-6
PEER_SECONDS = 120.0
BUDGET = 4.0
"""A call that has used this many seconds is not repeated."""

HEADER = "| Problem | jaxcone | Compile | Peer | Its time | Speed | Difference | Note |\n" + "| --- " * 8 + "|"


class Timing(NamedTuple):
    """Our result, the best time of a call, the time to compile, and the bytes beyond the arguments."""

    result: Any
    seconds: float
    compile_seconds: float
    extra_bytes: int


class Row(NamedTuple):
    """One line of the table. `error` is the relative difference between the two answers."""

    problem: str
    ours: Timing
    peer: str
    peer_seconds: float
    error: float
    note: str = ""
    allowed: float = ACCURACY

    @property
    def speed(self) -> float:
        """Ours over the peer's, which is NaN if the answers differ."""
        agrees = np.all(self.ours.result.ok) and self.error <= self.allowed
        return self.peer_seconds / self.ours.seconds if agrees else np.nan

    def __str__(self) -> str:
        ours, ratio = self.ours, "FAILED" if np.isnan(self.speed) else f"{self.speed:.3g}×"
        return (
            f"| {self.problem} | {ours.seconds * 1e3:.1f} ms | {ours.compile_seconds:.1f} s | {self.peer} "
            f"| {self.peer_seconds * 1e3:.1f} ms | {ratio} | {self.error:.0e} | {self.note} |"
        )


def time_ours(function: Callable[..., Any], *arguments: Any) -> Timing:
    arguments = jax.block_until_ready(jax.device_put(arguments))
    compile_seconds, compiled = best_time(lambda: jax.jit(function).lower(*arguments).compile(), 1)
    memory = compiled.memory_analysis()
    extra = memory.temp_size_in_bytes + memory.output_size_in_bytes
    seconds, result = best_time(lambda: compiled(*arguments), 7, budget=BUDGET)
    return Timing(result, seconds, compile_seconds, extra)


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


def ball_against_clarabel(rng: np.random.Generator, shrink: int) -> Row:
    X = rng.normal(size=(2**14 // shrink, 64))
    ours = time_ours(jc.enclosing_ball, X)
    # Minimise ‖c‖² + t with ‖p‖² − 2p·c ≤ t, whose value is the squared radius.
    P, A = sparse.diags(np.r_[np.full(64, 2.0), 0], format="csc"), sparse.csc_matrix(-np.c_[2 * X, np.ones(len(X))])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, PEER_SECONDS
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = ACCURACY
    data = P, np.eye(65)[-1], A, -np.sum(X**2, 1), [clarabel.NonnegativeConeT(len(X))], settings
    seconds, solution = best_time(lambda: clarabel.DefaultSolver(*data).solve(), 3, budget=BUDGET)
    return Row(f"Ball, {len(X)} × 64", ours, "Clarabel", seconds, difference(ours.result.radius, solution.obj_val**0.5))


def ball_against_miniball(rng: np.random.Generator, shrink: int) -> Row:
    X = rng.normal(size=(2**20 // shrink, 3))
    ours, lists = time_ours(jc.enclosing_ball, X), X.tolist()
    seconds, ball = best_time(lambda: miniball.Miniball(lists), 3, budget=BUDGET)
    error, note = difference(ours.result.radius, ball.squared_radius() ** 0.5), f"{ball.get_time() * 1e3:.0f} ms"
    return Row(f"Ball, {len(X)} × 3", ours, "Miniball", seconds, error, f"Miniball's own clock: {note}")


def ball_against_a_pass(rng: np.random.Generator, shrink: int) -> Row:
    X = jax.device_put(rng.normal(size=(2**20 // shrink, 64)))
    ours, one_pass = time_ours(jc.enclosing_ball, X), time_ours(lambda X, v: X @ v, X, rng.normal(size=64))
    points, center, weights = np.asarray(X), np.asarray(ours.result.center), np.asarray(ours.result.weights)
    squares = np.einsum("ij,ij->i", points, points)
    bounds = np.sqrt(
        [weights @ squares - np.sum((weights @ points) ** 2), np.max(squares - 2 * (points @ center)) + center @ center]
    )
    note = f"{ours.seconds / one_pass.seconds:.1f} passes; memory {1 + ours.extra_bytes / X.nbytes:.2f}× the data"
    return Row(f"Ball, {len(X)} × 64", ours, "`X @ v`", one_pass.seconds, difference(ours.result.radius, bounds), note)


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


def hard_margin_against_a_pass(rng: np.random.Generator, shrink: int) -> Row:
    X, y = classes(rng, 50_000 // shrink, 256, 0)
    ours, one_pass = time_ours(jc.svm, X, y), time_ours(lambda X, v: X @ v, X, rng.normal(size=256))
    w, b, weights = (np.asarray(getattr(ours.result, name)) for name in ("w", "b", "weights"))
    bounds = np.min(y * (X @ w + b)) / np.linalg.norm(w), np.linalg.norm((weights * y) @ X) / weights.sum()
    note, error = f"{ours.seconds / one_pass.seconds:.0f} passes", difference(ours.result.margin, np.array(bounds))
    return Row(f"Hard margin, {len(X)} × 256", ours, "`X @ v`", one_pass.seconds, error, note)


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
    return Row(f"Soft margin, C = 1, {len(X)} × 64", ours, "liblinear", seconds, error, f"tol={tol:g}")


def multiplicative_weights(rng: np.random.Generator, shrink: int) -> Row:
    X = rng.normal(size=(2**14 // shrink, 64))
    ours = time_ours(jc.enclosing_ball, X)
    peer = time_ours(lambda X: jc.enclosing_ball(X, method=jc.methods.MultiplicativeWeights()), X)
    ball = peer.result
    excess, gap = difference(ball.radius, ours.result.radius), difference(ball.lower_bound, ball.radius)
    note = f"its radius is {excess:.3%} too large, {gap:.3%} proven, in {ball.steps} steps"
    error = difference(ours.result.radius, ours.result.lower_bound)
    return Row(f"Ball, {len(X)} × 64", ours, "`MultiplicativeWeights()`", peer.seconds, error, note)


ROWS = {
    row.__name__: row
    for row in (
        ball_against_clarabel,
        ball_against_miniball,
        ball_against_a_pass,
        small_balls,
        hard_margin,
        wide_margin,
        few_points,
        hard_margin_against_a_pass,
        soft_margin,
        multiplicative_weights,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), help="run only these")
    parser.add_argument("--quick", action="store_true", help="use a sixteenth of the points")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ConvergenceWarning)

    print(", ".join(f"{name} {version(name)}" for name in ("jax", "clarabel", "MiniballCpp", "scikit-learn")), "\n")
    print(HEADER)
    for name in arguments.rows:
        print(ROWS[name](np.random.default_rng(arguments.seed), 16 if arguments.quick else 1), flush=True)


if __name__ == "__main__":
    main()
