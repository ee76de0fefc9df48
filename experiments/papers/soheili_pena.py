"""Soheili and Peña, "A smooth perceptron algorithm".

Tables 1 and 2 and Figures 1 and 2: the smooth perceptron's steps and time against the classical one's, with the slopes.

    python -m experiments.papers.soheili_pena --out results [--quick]
"""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import jaxcone as jc
from experiments.benchmarks.measuring import best_time
from experiments.papers.common import at_least, parse, parser_for, progress, publish, save, table
from jaxcone import instances

# By (unknowns, rows): the slope with its 95% interval, for steps (Table 1) and for times (Table 2).
PRINTED = {
    (10, 50): [(0.5597, 0.5462, 0.5732), (0.4498, 0.4272, 0.4724)],
    (100, 500): [(0.5156, 0.5104, 0.5207), (0.4631, 0.4511, 0.4752)],
    (200, 1000): [(0.5009, 0.4880, 0.5137), (0.5216, 0.5029, 0.5402)],
}
MEASURES = ("steps", "seconds")
WIDEST, NARROWEST = 1e-1, 3e-3


class Runs(NamedTuple):
    """`work` is indexed by measure, method (classical, then smooth) and instance."""

    widths: np.ndarray
    solved: np.ndarray
    work: np.ndarray


def system(rows: int, unknowns: int, key: jax.Array, width: jax.Array) -> jax.Array:
    """Unit rows of exactly this width."""
    return instances.with_margin(key, rows, unknowns, width).A


def measure(unknowns: int, rows: int, widths: np.ndarray) -> Runs:
    """Run both methods on one system of each width: all under `vmap` for the steps, and each alone for its time."""
    progress(f"{unknowns} × {rows}: {len(widths)} systems")
    keys = jax.random.split(jax.random.key(0), len(widths))
    systems = jax.vmap(functools.partial(system, rows, unknowns))(keys, widths)
    alone, outcomes = jax.block_until_ready(list(systems)), []
    for method in (jc.methods.Perceptron(), jc.methods.SmoothPerceptron()):
        solve = jax.jit(functools.partial(jc.find_feasible, method=method, max_steps=math.ceil(widths.min() ** -2)))
        batch, _ = jax.block_until_ready((jax.vmap(solve)(systems), solve(alone[0])))
        # The process's CPU clock counts other threads only at a tick, which is longer than many of these calls.
        seconds = [best_time(functools.partial(solve, A), 5, budget=1)[0] for A in alone]
        outcomes.append((batch.ok, batch.steps, seconds))
    solved, *work = np.array(outcomes, float).transpose(1, 0, 2)
    return Runs(widths, solved.all(0), np.array(work))


def fit(runs: Runs, measured: int) -> tuple[Any, float]:
    """The regression of log Y on log X, and half of the slope's 95% interval. A run of no steps has no logarithm."""
    kept = runs.solved & (runs.work[0] > 0).all(0)
    line = scipy.stats.linregress(*np.log(runs.work[measured][:, kept]))
    return line, line.stderr * scipy.stats.t.ppf(0.975, kept.sum() - 2)


def slopes(results: dict[tuple[int, int], Runs]) -> str:
    """Tables 1 and 2."""
    lines = []
    for measured, name in enumerate(MEASURES):
        for size, runs in results.items():
            line, half = fit(runs, measured)
            both = PRINTED[size][measured], (line.slope, line.slope - half, line.slope + half)
            lines.append([name, "{} × {}".format(*size), *("{:.4f} [{:.4f}, {:.4f}]".format(*own) for own in both)])
    return table(["Slope of", "Unknowns × rows", "Printed", "Ours"], lines)


def bounds(results: dict[tuple[int, int], Runs]) -> str:
    """The largest share of its bound that a run took."""
    lines = []
    for (unknowns, rows), runs in results.items():
        (classical, smooth), printed = runs.work[0], 2 * math.sqrt(math.log(rows)) / runs.widths
        shares = classical * runs.widths**2, smooth / (math.sqrt(2) * printed), smooth / (printed - 1)
        counts = f"{runs.solved.sum()} of {runs.solved.size}", f"{np.sum((runs.work[0] == 0).any(0))}"
        lines.append([f"{unknowns} × {rows}", *counts, *(f"{share.max():.3f}" for share in shares)])
    limits = ["Classical over 1/ρ²", "Smooth over 2√(2 log n)/ρ", "Smooth over Theorem 1"]
    return table(["Unknowns × rows", "Solved by both", "Solved at the start", *limits], lines)


def draw(path: Path, results: dict[tuple[int, int], Runs]) -> None:
    """Figure 1 above Figure 2."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    for column, (size, runs) in zip(figure.subplots(2, len(results), squeeze=False).T, results.items(), strict=True):
        for measured, (axis, name) in enumerate(zip(column, MEASURES, strict=True)):
            (X, Y), (line, _) = runs.work[measured][:, (runs.work[0] > 0).all(0)], fit(runs, measured)
            ends = np.array([X.min(), X.max()])
            axis.loglog(X, Y, ".", label="a system")
            axis.loglog(ends, np.exp(line.intercept) * ends**line.slope, "C3", label="fitted line")
            if name == "steps":
                axis.loglog(ends, 2 * np.sqrt(np.log(size[1]) * ends), "C2--", label="the paper's Y = 2√(X log n)")
            title = f"{size[0]} × {size[1]}\nslope {line.slope:.2f}, printed {PRINTED[size][measured][0]:.2f}"
            axis.set(xlabel=f"classical, {name}", ylabel=f"smooth, {name}")
            axis.set_title(title, fontsize="medium")
    save(figure, path, 3)


def main(arguments: list[str] | None = None) -> None:
    """Write the tables and the figure."""
    parser = parser_for(__doc__, "the smallest size")
    parser.add_argument("--systems", type=at_least(10), default=40, help="how many of each size")
    options = parse(parser, arguments)
    sizes = list(PRINTED)[:1] if options.quick else PRINTED
    with jax.enable_x64():
        results = {size: measure(*size, np.geomspace(WIDEST, NARROWEST, options.systems)) for size in sizes}
    draw(options.out / "soheili_pena.png", results)
    publish(options.out / "soheili_pena.md", slopes(results), bounds(results))


if __name__ == "__main__":
    main()
