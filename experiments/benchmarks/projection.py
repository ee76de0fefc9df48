"""Steps against the margin: `ProjectionRescaling` beside the papers' methods, and its time beside the default's.

python -m experiments.benchmarks.projection [--quick] [--figure results/projection.png]
"""

import argparse
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxcone as jc
from experiments.benchmarks.measuring import best_time
from experiments.benchmarks.thin_systems import system, thin
from jaxcone import methods

LIMIT, MARGINS = 20_000, (1e-2, 1e-3, 1e-4, 1e-6, 1e-9)
METHODS = [methods.ProjectionRescaling(), methods.SmoothPerceptron(), methods.RescaledPerceptron()]
SYSTEMS = {
    "1000 rows, 200 unknowns": (jc.Nonnegative(), lambda rng, margin: system(rng, 1000, 200, margin, "spread")),
    "15 second-order cones, 12 unknowns": (jc.SecondOrder(), lambda rng, margin: thin(rng, jc.SecondOrder(), margin)),
    "An 8 × 8 matrix, 12 unknowns": (jc.PSD(), lambda rng, margin: thin(rng, jc.PSD(), margin)),
}


def main() -> None:
    """A method stops at the first margin that it does not finish. `SOLVED` is verified by the call."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three margins")
    parser.add_argument("--figure", type=Path, default=Path("results/projection.png"))
    options = parser.parse_args()
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    margins, figure = MARGINS[: 3 if options.quick else None], Figure(figsize=(10, 3.6), layout="constrained")
    print("| Steps (ms) | Method | " + " | ".join(f"{margin:g}" for margin in margins) + " |")
    print("| --- " * (2 + len(margins)) + "|")
    for axis, (title, (cone, make)) in zip(figure.subplots(1, 3, sharey=True), SYSTEMS.items(), strict=True):
        for method in [*METHODS, *[methods.DeterministicRescaledPerceptron()] * (cone.axes == 0), None]:
            name, steps, cells = "default" if method is None else type(method).__name__, [], []
            for margin in margins:
                A, keywords = make(np.random.default_rng(0), margin), {"tol": 1e-12, "max_steps": LIMIT}
                run = partial(jc.find_feasible, A, cone, method=method, key=jax.random.key(0), **keywords)
                timed = method in (None, METHODS[0])
                seconds, result = best_time(run, 3 if timed else 1)
                cells.append(f"{result.steps}" + f" ({1e3 * seconds:.1f})" * timed if result.ok else "unfinished")
                if not result.ok:
                    break
                steps.append(max(int(result.steps), 1))
            print(f"| {title} | {name} | {' | '.join(cells)} |", flush=True)
            if method is not None:
                (line,) = axis.loglog(margins[: len(steps)], steps, "o-", label=name)
                axis.plot(margins[len(steps) :][:1], [LIMIT][: len(margins) - len(steps)], "x", color=line.get_color())
        axis.set(title=title, xlabel="margin", xlim=(3e-2, margins[-1] / 3))
    figure.axes[0].set_ylabel(f"steps (× unfinished at {LIMIT:,})")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(options.figure, dpi=100)


if __name__ == "__main__":
    main()
