"""Ramdas and Peña, "Margins, Kernels and Non-linear Smoothed Perceptrons".

The paper has no experiments. This draws the steps of each of its seven algorithms against the margin, on separable and
inseparable points, beside the bounds.

    python -m experiments.papers.ramdas_pena --out results [--quick]
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.spatial
from matplotlib.figure import Figure

import jaxcone as jc
from experiments.papers.common import parse, parser_for, progress, publish, save, table
from jaxcone import methods

POINTS, EPSILON, LEAST_MARGIN = 40, 1e-4, 1e-3
KERNEL = jc.kernels.Polynomial(degree=2, offset=1.0)
LABELS = np.resize([1, -1], POINTS)
ROUND = 2 * math.sqrt(2 * POINTS)


class Algorithm(NamedTuple):
    """The bounds are functions of |ρ|. A linear algorithm is given the kernel's features."""

    method: Any
    linear: bool
    separable: Callable[[np.ndarray], np.ndarray]
    inseparable: Callable[[np.ndarray], np.ndarray] | None = None


def rounds(accuracy: Any) -> np.ndarray:
    """Theorem 4's outer loops, for γ = 2."""
    return np.ceil(-np.log2(accuracy))


ALGORITHMS = {
    "1: perceptron": Algorithm(methods.Perceptron(), True, lambda rho: rho**-2),
    "2: normalized": Algorithm(methods.NormalizedPerceptron(), True, lambda rho: rho**-2),
    "3: normalized, kernel": Algorithm(methods.NormalizedPerceptron(), False, lambda rho: rho**-2),
    "4: smoothed": Algorithm(methods.SmoothPerceptron(), False, lambda rho: math.sqrt(8 * math.log(POINTS)) / rho),
    "5: von Neumann": Algorithm(
        methods.VonNeumann(), True, lambda rho: rho**-2, lambda r: np.minimum(EPSILON**-2, -2 * np.log(EPSILON) / r**2)
    ),
    # With so large a γ the first round never ends, which leaves Algorithm 6 alone, from uniform weights.
    "6: primal-dual": Algorithm(
        methods.PerceptronVonNeumann(gamma=1e12), False, lambda rho: ROUND / rho, lambda r: ROUND / EPSILON + 0 * r
    ),
    "7: iterated": Algorithm(
        methods.PerceptronVonNeumann(),
        False,
        lambda rho: ROUND / rho * rounds(rho),
        lambda r: ROUND * np.minimum(2 / r, 1 / EPSILON) * rounds(EPSILON),
    ),
}


def rings(rng: np.random.Generator, gap: float) -> np.ndarray:
    """Points of the plane, up to 2|gap| outside the unit circle or, by their label, inside it.

    For a positive gap they keep that far from the circle. For a negative one each class reaches that far across it.
    """
    radii = 1 + LABELS * rng.uniform(gap, 2 * abs(gap), POINTS)
    angles = rng.uniform(0, 2 * np.pi, POINTS)
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def features(X: np.ndarray) -> np.ndarray:
    """The signed unit rows whose products are the paper's Gram matrix G."""
    (x, y), root = X.T, math.sqrt(2)
    rows = np.column_stack([x * x, y * y, root * x * y, root * x, root * y, np.ones(len(X))])
    return LABELS[:, None] * rows / np.linalg.norm(rows, axis=1, keepdims=True)


def margin(A: np.ndarray) -> float:
    """ρ by SciPy: the distance to the hull of the rows, or minus the radius of the ball inside it (Theorem 3)."""
    weights = scipy.optimize.nnls(np.vstack([A.T, np.ones(len(A))]), np.eye(A.shape[1] + 1)[-1])[0]
    distance = np.linalg.norm(weights @ A) / weights.sum()
    return distance if distance > 1e-9 else scipy.spatial.ConvexHull(A).equations[:, -1].max()


def problems(count: int, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Point sets and their margins, from `count` gaps of either sign. Margins nearer to 0 than `least` are left out."""
    rng, gaps = np.random.default_rng(0), np.geomspace(2 * least, 0.4, count)
    X = np.array([rings(rng, gap) for gap in (*gaps, *-gaps)])
    margins = np.array([margin(features(own)) for own in X])
    return X[np.abs(margins) >= least], margins[np.abs(margins) >= least]


def run(algorithm: Algorithm, X: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps, and whether each answer is the right one. A perceptron is not run where it cannot end."""
    limits = np.where((margins > 0) | bool(algorithm.inseparable), 10**7, 0)

    def one(data: jax.Array, limit: jax.Array) -> tuple[jax.Array, jax.Array]:
        options = {"method": algorithm.method, "tol": EPSILON, "max_steps": limit}
        result = jc.find_feasible(data, **options) if algorithm.linear else jc.separate(data, LABELS, KERNEL, **options)
        return result.steps, result.status

    steps, status = jax.jit(jax.vmap(one))(np.array([features(own) for own in X]) if algorithm.linear else X, limits)
    return np.asarray(steps), np.asarray(status) == np.where(margins > 0, jc.Status.SOLVED, jc.Status.INFEASIBLE)


class Curve(NamedTuple):
    """One algorithm on one kind of data, in the order of |ρ|."""

    name: str
    kind: str
    margins: np.ndarray
    steps: np.ndarray
    right: np.ndarray
    bound: np.ndarray


def curves(name: str, X: np.ndarray, margins: np.ndarray) -> list[Curve]:
    """Run one algorithm."""
    progress(f"Algorithm {name}")
    steps, right = run(ALGORITHMS[name], X, margins)
    order, found = np.argsort(np.abs(margins)), []
    for kind, sign in (("separable", 1), ("inseparable", -1)):
        if bound := getattr(ALGORITHMS[name], kind):
            own = order[np.sign(margins[order]) == sign]
            found.append(Curve(name, kind, sign * margins[own], steps[own], right[own], bound(sign * margins[own])))
    return found


def draw(path: Path, results: list[Curve]) -> None:
    """A panel for each algorithm and kind of data. The three plain perceptrons share one."""
    panels: dict[str, list[Curve]] = {}
    for curve in results:
        name = "1 to 3: perceptrons" if curve.name[0] in "123" else curve.name
        panels.setdefault(f"{name}\n{curve.kind}", []).append(curve)
    figure = Figure(figsize=(10, 6.2), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey=True)
    for axis, (title, own) in zip(axes.flat, panels.items(), strict=False):
        for curve, marker in zip(own, ".x+", strict=False):
            color = "C0" if curve.kind == "separable" else "C3"
            label = f"Algorithm {curve.name[0]}" if marker != "." else f"steps, {curve.kind}"
            axis.loglog(curve.margins, np.maximum(curve.steps, 1), marker, color=color, mew=0.6, label=label)
        axis.loglog(own[0].margins, own[0].bound, "k--", label="bound")
        axis.set_title(title, fontsize="medium")
    for axis in axes[-1]:
        axis.set_xlabel("margin |ρ|")
    for axis in axes[:, 0]:
        axis.set_ylabel("steps")
    save(figure, path, 5)


def summary(results: list[Curve]) -> str:
    """A Markdown table. The exponent is the fitted slope of log steps against log(1/|ρ|)."""
    lines = []
    for name, kind, margins, steps, right, bound in results:
        exponent = -np.polyfit(np.log(margins), np.log(np.maximum(steps, 1)), 1)[0]
        figures = f"{steps.max()}", f"{np.max(steps / bound):.3f}", f"{exponent:.2f}"
        lines.append([name, kind, f"{right.sum()} of {right.size}", *figures])
    return table(["Algorithm", "Data", "Right answers", "Most steps", "Largest share of the bound", "Exponent"], lines)


def main(arguments: list[str] | None = None) -> None:
    """Write the table and the figure."""
    options = parse(parser_for(__doc__, "a few point sets, with margins of at least 0.01"), arguments)
    X, margins = problems(8, 1e-2) if options.quick else problems(40, LEAST_MARGIN)
    with jax.enable_x64():
        results = [curve for name in ALGORITHMS for curve in curves(name, X, margins)]
    results.sort(key=lambda curve: curve.kind == "inseparable")
    draw(options.out / "ramdas_pena.png", results)
    publish(options.out / "ramdas_pena.md", summary(results))


if __name__ == "__main__":
    main()
