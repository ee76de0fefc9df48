"""Belloni, Freund and Vempala, "An Efficient Rescaled Perceptron Algorithm for Conic Systems".

The paper has no experiments. This draws the width along the rescalings, and the work against log(1/τ), on each cone
and beside the paper's bounds.

    python -m experiments.papers.belloni_freund_vempala --out results [--quick]
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcone as jc
from experiments.papers.common import parse, parser_for, progress, publish, save, table
from jaxcone import geometry, instances

UNKNOWNS = 4
FAILURE = 0.01
CONES = {
    "orthant, 12 rows": (jc.Nonnegative(), 12),
    "second-order, size 6": (jc.SecondOrder(), 6),
    "PSD, 3 × 3": (jc.PSD(), (3, 3)),
}


class Runs(NamedTuple):
    """Arrays by width and repeat, and for each run at the smallest width its widths along the rescalings."""

    solved: np.ndarray
    steps: np.ndarray
    rescalings: np.ndarray
    paths: list[np.ndarray]


def iteration_bound(width: Any) -> np.ndarray:
    """Theorem 5.1."""
    return np.maximum(4096 * math.log(1 / FAILURE), -139 * UNKNOWNS * np.log(32 * UNKNOWNS * width))


def measure(cone: Any, shape: Any, method: Any, widths: np.ndarray, repeats: int) -> Runs:
    """Solve `repeats` systems of each width."""
    # No iteration is shorter than a perceptron phase, so the history sees every rescaling.
    history = jc.History(4000, every=method.constants(UNKNOWNS).perceptron_steps)

    def one(key: jax.Array, width: jax.Array) -> Any:
        system_key, method_key = jax.random.split(key)
        A = instances.with_width(system_key, shape, UNKNOWNS, width, cone).A
        return A, jc.find_feasible(A, cone, method=method, key=method_key, max_steps=10**7, history=history)

    keys = jax.random.split(jax.random.key(0), repeats)
    A, result = jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(keys, widths))
    width = jax.jit(lambda A: (geometry.width_bound if cone == jc.PSD() else geometry.width)(A, cone))
    counts, paths = result.history["rescalings"], []
    for system, count, B in zip(A[-1], counts[-1], result.history["rescaling"][-1], strict=True):
        paths.append(np.array([width(system @ B[np.argmax(count == k)]) for k in range(count.max() + 1)]))
    return Runs(result.ok, result.steps, counts.max(-1), paths)


def draw_widths(path: Path, runs: dict[str, dict[str, Runs]], start: float) -> None:
    """The width of the rescaled cone after each rescaling."""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    axes = np.atleast_1d(figure.subplots(1, len(runs), sharey=True))
    for axis, (name, by_method) in zip(axes, runs.items(), strict=True):
        for place, (label, own) in enumerate(by_method.items()):
            for repeat, widths in enumerate(own.paths):
                axis.semilogy(widths, color=f"C{place}", alpha=0.6, label=None if repeat else label)
        k = np.arange(max(len(widths) for own in by_method.values() for widths in own.paths))
        axis.semilogy(k, start * (1 + 1 / (3.02 * UNKNOWNS)) ** k, "k--", label="Lemma 5.2 (ii): a good rescaling")
        worst = 1 - 1 / (32 * UNKNOWNS) - 1 / (512 * UNKNOWNS**2)
        axis.semilogy(k, start * worst**k, "k:", label="Lemma 5.2 (i): any rescaling")
        axis.axhline(1 / (32 * UNKNOWNS), color="gray", label="1/(32n): the paper's phase must succeed")
        axis.set(title=name + (" (lower bound)" if "PSD" in name else ""), xlabel="rescalings")
        axis.locator_params("x", integer=True)
    axes[0].set_ylabel("width τ")
    save(figure, path, 3)


def draw_work(path: Path, runs: dict[str, dict[str, Runs]], widths: np.ndarray) -> None:
    """The median rescalings and oracle calls against log(1/τ)."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes, digits = figure.subplots(2, len(runs), sharex=True, sharey="row", squeeze=False), -np.log10(widths)
    calls_per_iteration = 1024 * UNKNOWNS**2 * (1 + 4 * math.log(UNKNOWNS))
    for (top, bottom), (name, by_method) in zip(axes.T, runs.items(), strict=True):
        for label, own in by_method.items():
            top.plot(digits, np.median(own.rescalings, 1), "o-", label=label)
            bottom.semilogy(digits, np.median(own.steps, 1), "o-", label=label)
        top.plot(digits, -np.log2(widths), "k-.", label="log₂(1/τ): a doubling each time")
        bottom.semilogy(digits, widths**-2, "k:", label="Lemma 3.1: the plain perceptron's 1/τ²")
        bottom.semilogy(digits, iteration_bound(widths) * calls_per_iteration, "k--", label="Theorem 5.1, δ = 0.01")
        top.set_title(name)
        bottom.set_xlabel("log₁₀(1/τ)")
    axes[0, 0].set_ylabel("rescalings")
    axes[1, 0].set_ylabel("oracle calls")
    save(figure, path, 3)


def summary(runs: dict[str, dict[str, Runs]], widths: np.ndarray) -> str:
    """A Markdown table. Lemma 5.2 speaks of widths up to 1/(32n), and a lower bound shows no ratio."""
    good, worst = 1 + 1 / (3.02 * UNKNOWNS), 1 - 1 / (32 * UNKNOWNS) - 1 / (512 * UNKNOWNS**2)
    header = ["Cone", "Constants", "Solved", f"Rescalings at {widths[-1]:.0e}", "Oracle calls", "Least ratio of widths"]
    lines = [["any", "bounds", "", f"{iteration_bound(widths[-1]):.0f}", "", f"{worst:.3f}", "12.5%"]]
    for name, by_method in runs.items():
        for label, own in by_method.items():
            ratios = np.concatenate([(w[1:] / w[:-1])[w[:-1] <= 1 / (32 * UNKNOWNS)] for w in own.paths])
            work = [f"{np.median(counts[-1]):.0f}" for counts in (own.rescalings, own.steps)]
            gains = ["", ""] if "PSD" in name else [f"{ratios.min():.3f}", f"{np.mean(ratios >= good):.0%}"]
            lines.append([name, label.split()[0], f"{own.solved.sum()} of {own.solved.size}", *work, *gains])
    return table([*header, f"Ratios above {good:.3f}"], lines)


def main(arguments: list[str] | None = None) -> None:
    """Write the table and the figures."""
    options = parse(parser_for(__doc__, "one cone, the measured constants and two repeats"), arguments)
    methods = {"measured constants": jc.methods.RescaledPerceptron()}
    if options.quick:
        names, widths, repeats = ["second-order, size 6"], 10.0 ** -np.arange(1, 5), 2
    else:
        names, widths, repeats = list(CONES), 10.0 ** -np.arange(2, 9, 2), 5
        methods["paper's constants"] = jc.methods.RescaledPerceptron(paper=True)
    runs: dict[str, dict[str, Runs]] = {name: {} for name in names}
    with jax.enable_x64():
        for name in names:
            for label, method in methods.items():
                progress(f"{name}: {label}")
                runs[name][label] = measure(*CONES[name], method, widths, 2 if method.paper else repeats)
    draw_widths(options.out / "belloni_freund_vempala_width.png", runs, widths[-1])
    draw_work(options.out / "belloni_freund_vempala_work.png", runs, widths)
    publish(options.out / "belloni_freund_vempala.md", summary(runs, widths))


if __name__ == "__main__":
    main()
