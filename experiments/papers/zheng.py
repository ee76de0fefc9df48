"""Zheng, Varvitsiotis, Tan and Lin, "A Primal-Dual Framework for Symmetric Cone Programming".

Tables 1 and 2 and Figures 2 to 5: the error and the time of balls and SVMs, by points and by dimension. The defaults
are the paper's, and take many hours on a CPU. The tables are written again after each series.

    python -m experiments.papers.zheng --out results [--quick] [--seconds 15 --points 10 14 --dimensions 1 5]
"""

import functools
import importlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcone as jc
from experiments.papers.common import at_least, parse, parser_for, progress, publish, save, table, timed
from experiments.papers.zheng_problems import PROBLEMS, Peer, Problem

SERIES = {"points": [(2**k, 64) for k in range(10, 21)], "dimension": [(100_000, 2**k) for k in range(1, 10)]}
# Tables 1 and 2, in units of 1e-4.
PRINTED = {
    ("ball", "points"): [19, 21, 23, 24, 25, 29, 31, 42, 41, 44, 55],
    ("ball", "dimension"): [3, 9, 8, 12, 24, 27, 58, 85, 98],
    ("SVM", "points"): [4, 4, 5, 5, 6, 2, 6, 6, 7, 7, 7],
    ("SVM", "dimension"): [25, 23, 15, 11, 8, 6, 6, 6, 7],
}
METHODS = {
    "constant": jc.methods.MultiplicativeWeights(schedule="constant"),
    "paper": jc.methods.MultiplicativeWeights(schedule="paper"),
    "adaptive": jc.methods.MultiplicativeWeights(),
    "our default": None,
}
SOLVERS = [*METHODS, "Clarabel", "Miniball", "libsvm"]
INEXACT = ["constant", "paper", "adaptive", "centroid"]
BATCH_WORK = 2**22
"""Small instances run together under `vmap`, up to this much work. A large one may fill a gigabyte, and runs alone."""


class Mean(NamedTuple):
    """One solver's means over the instances of one size. `cut` is the share that the limit stopped."""

    error: float
    seconds: float
    steps: float
    instances: int
    cut: float = 0


Batch = tuple[np.ndarray, ...]
Series = dict[tuple[int, int], dict[str, Mean]]


def work(size: tuple[int, int]) -> int:
    """The cost of a pass over an instance. A point's weight costs about as much as eight of its coordinates."""
    return size[0] * (size[1] + 8)


def prepare(problem: Problem, solver: Any, batch: Batch, limit: float) -> tuple[Callable, float]:
    """A function from a batch to its answers, their steps and the seconds, and the steps that fit in the time limit."""
    if isinstance(solver, Peer):
        importlib.import_module(solver.module)

        def one_by_one(batch: Batch) -> Any:
            return [solver.solve(*data, limit) for data in zip(*batch, strict=True)], np.zeros(len(batch[0]))

        return functools.partial(timed, one_by_one), np.inf

    def together(steps: int, batch: Batch) -> Any:
        return jax.vmap(functools.partial(problem.ours, solver, steps))(*batch)

    compiled = jax.jit(together).lower(0, batch).compile()

    def call(steps: int, batch: Batch) -> Any:
        return timed(compiled, steps, jax.block_until_ready(jax.device_put(batch)))

    if solver is None:
        return functools.partial(call, 1000), 1000
    # A compiled loop cannot read a clock, so two short runs turn the limit into steps.
    short, longer = (call(steps, batch)[1] / len(batch[0]) for steps in (0, 40))
    steps = int(min(solver.default_max_steps, 40 * limit / max(longer - short, longer / 10)))
    return functools.partial(call, steps), steps


def measure_size(problem: Problem, solvers: dict[str, Any], size: tuple[int, int], repeats: int, limit: float) -> Any:
    """The means of the solvers that finish. None starts another batch once it has used a tenth of the limit."""
    calls: dict[str, Any] = {}
    runs: dict[str, list[tuple[float, ...]]] = {name: [] for name in solvers}
    going = list(solvers)
    count = max((k for k in range(1, repeats + 1) if repeats % k == 0 and k * work(size) <= BATCH_WORK), default=1)
    for first in range(0, repeats, count):
        generators = (np.random.default_rng([repeat, *size]) for repeat in range(first, first + count))
        batch = tuple(map(np.stack, zip(*(problem.generate(rng, *size) for rng in generators), strict=True)))
        outcomes: list[dict[str, Any]] = [{} for _ in range(count)]
        for name in going:
            calls[name] = calls.get(name) or prepare(problem, solvers[name], batch, limit)
            call, most = calls[name]
            (answers, steps), seconds = call(batch)
            for outcome, answer, own, *data in zip(outcomes, answers, np.asarray(steps), *batch, strict=True):
                if answer is not None:
                    outcome[name] = problem.objective(np.asarray(answer), *data), seconds / count, own, own >= most
        for outcome in outcomes:
            best = min(value for value, *_ in outcome.values())
            for name, (value, *effort) in outcome.items():
                runs[name].append(((value - best) / abs(best), *effort))
        going = [name for name in outcomes[-1] if sum(run[1] for run in runs[name]) < limit / 10]
        if not going:
            break
        # Every error needs an exact answer beside it.
        going = list(dict.fromkeys([*going, "our default"]))
    means = {name: np.mean(own, 0) for name, own in runs.items() if own}
    return {name: Mean(*own[:3], len(runs[name]), own[3]) for name, own in means.items()}


def measure(name: str, only: list[str], sizes: list[tuple[int, int]], repeats: int, limit: float) -> Series:
    """A series of growing sizes. A solver drops out where its last time, grown with the data, would pass the limit.

    One that the limit has stopped stays in, since most steps are taken in the fewest dimensions.
    """
    problem, series = PROBLEMS[name], {}
    solvers = METHODS | problem.installed_peers()
    solvers = {key: own for key, own in solvers.items() if key in (*only, "our default", "centroid")}
    for size, following in zip(sizes, [*sizes[1:], sizes[-1]], strict=True):
        solvers = {key: own for key, own in solvers.items() if size[1] <= getattr(own, "most_dimensions", np.inf)}
        progress(f"{name}, {size[0]} × {size[1]}: {', '.join(solvers)}")
        means = series[size] = measure_size(problem, solvers, size, repeats, limit)
        progress(
            "    " + "; ".join(f"{key}: {mean.seconds:.3g} s, error {mean.error:.1e}" for key, mean in means.items())
        )
        growth = work(following) / work(size)
        kept = [key for key, mean in means.items() if mean.seconds * growth <= limit or mean.cut]
        solvers = {key: solvers[key] for key in [*kept, "our default"]}
    return series


def series_table(name: str, varied: str, series: Series) -> str:
    """Errors beside the printed ones, with the steps in brackets. † marks a run that the limit stopped."""
    printed, lines = dict(zip(SERIES[varied], PRINTED[name, varied], strict=True)), []
    solvers = [solver for solver in INEXACT if any(solver in means for means in series.values())]

    def cell(mean: Mean | None) -> str:
        if mean is None:
            return ""
        return f"{mean.error:.4f}" + "†" * bool(mean.cut) + f" ({mean.steps:,.0f})" * bool(mean.steps)

    for size, means in series.items():
        instances = min(means[key].instances for key in solvers if key in means)
        cells = [cell(means.get(key)) for key in solvers]
        lines.append([f"{size[0]} × {size[1]}", f"{printed[size] / 1e4:.4f}", *cells, str(instances)])
    return table([f"{name[0].upper()}{name[1:]}", "Printed", *map(str.capitalize, solvers), "Instances"], lines)


def draw(path: Path, name: str, results: dict[str, Series]) -> None:
    """For each series, the paper's two charts (the times, and the best peer's time over ours), and its table."""
    figure = Figure(figsize=(10, 1.2 + 2.9 * len(results)), layout="constrained")
    panels = figure.subplots(len(results), 3, squeeze=False)
    for (times, ratios, errors), (varied, series) in zip(panels, results.items(), strict=True):
        place = list(SERIES).index(varied)
        for index, solver in enumerate(SOLVERS):
            own = {size[place]: means for size, means in series.items() if solver in means}
            if not own:
                continue
            style = {"color": f"C{index}", "marker": "o" if solver in METHODS else "s", "ms": 4, "label": solver}
            times.loglog(list(own), [means[solver].seconds for means in own.values()], **style)
            if solver in METHODS:
                peers = [[mean.seconds for key, mean in means.items() if key in SOLVERS[4:]] for means in own.values()]
                best = np.array([min(seconds, default=np.nan) for seconds in peers])
                finished = [np.nan if means[solver].cut else means[solver].seconds for means in own.values()]
                ratios.plot(list(own), best / finished, **style)
            if METHODS.get(solver):
                errors.loglog(list(own), [means[solver].error for means in own.values()], **style)
            for at, mean in ((at, means[solver]) for at, means in own.items() if means[solver].cut):
                for axis, value in ((times, mean.seconds), (errors, mean.error)):
                    axis.plot(at, value, "kx", ms=9, label="stopped by the limit")
        printed = np.array(PRINTED[name, varied]) / 1e4
        errors.loglog([size[place] for size in SERIES[varied]], printed, "k.--", label="printed error")
        ratios.plot([size[place] for size in series], np.ones(len(series)), ":", color="gray")
        label = {"points": "points, in 64 dimensions", "dimension": "dimension, with 10⁵ points"}[varied]
        for axis, title in ((times, "CPU seconds"), (ratios, "best peer's time over this"), (errors, "relative error")):
            axis.set_xscale("log", base=2)
            axis.set(xlabel=label + (" a class" if name == "SVM" and place else ""), ylabel=title, yscale="log")
    save(figure, path, 4)


def main(arguments: list[str] | None = None) -> None:
    """Write the tables and the figures."""
    parser = parser_for(__doc__, "two instances of the smallest size")
    parser.add_argument("--repeats", type=at_least(1), default=10, help="the most instances of a size")
    parser.add_argument("--seconds", type=at_least(1), default=1000, help="the time limit for one instance")
    for flag, powers in (("--points", range(10, 21)), ("--dimensions", range(1, 10))):
        parser.add_argument(flag, type=int, nargs="*", choices=powers, default=powers, metavar="K", help="only 2^K")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS, help="beside our default")
    options = parse(parser, arguments)
    chosen = {
        "points": [size for size in SERIES["points"] if math.log2(size[0]) in options.points],
        "dimension": [size for size in SERIES["dimension"] if math.log2(size[1]) in options.dimensions],
    }
    if options.quick:
        chosen, options.repeats = {"points": SERIES["points"][:1]}, 2
    tables = []
    with jax.enable_x64():
        for name in options.problems:
            results = {}
            for varied, sizes in ((varied, sizes) for varied, sizes in chosen.items() if sizes):
                results[varied] = measure(name, options.solvers, sizes, options.repeats, options.seconds)
                tables.append(series_table(name, varied, results[varied]))
                draw(options.out / f"zheng_{name.lower()}.png", name, results)
                (options.out / "zheng.md").write_text("\n".join(tables), encoding="utf-8")
    publish(options.out / "zheng.md", *tables)


if __name__ == "__main__":
    main()
