"""Every figure of the README, and its chart: our speed over the fastest peer on each workload.

    python -m experiments.headline [--chart docs/speed.png] [--beside CHECKOUT]

It prints the tables behind them too. Run it on a quiet machine.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments.benchmarks import applications, balls_and_svms, batches, feasibility, first_call
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.workloads import WORKLOADS, random_batch

Bars = dict[str, tuple[str, float]]
"""For each workload, the fastest peer and our speed over it."""

PEERS = {"active set": "Moreau's active set"}
POINT_SETS = ("ball_against_miniball", "small_balls", "hard_margin", "wide_margin", "few_points", "soft_margin")


def measure() -> dict[str, Bars]:
    """The groups of the chart."""
    brought, dense, others = {}, {}, {}
    print(applications.HEADER)
    for name, make in APPLICATIONS.items():
        result, first = applications.measure(name, make(np.random.default_rng(0)), 3)
        brought[name] = result.fastest
        print(applications.row(name, result, first), flush=True)
    print(f"\n{batches.HEADER}")
    for name in WORKLOADS:
        result = batches.measure(random_batch(name), 3)
        dense[name] = result.fastest
        print(batches.speed_row(name, result), flush=True)
    print(f"\n{balls_and_svms.HEADER}")
    for name in POINT_SETS:
        row = balls_and_svms.ROWS[name](np.random.default_rng(0), 1)
        others[row.problem] = row.peer, row.speed
        print(row, flush=True)
    print()
    ratios = np.array(feasibility.speed(np.random.default_rng(0), False))
    others |= {
        "Feasibility, worst of six": ("HiGHS", ratios.min()),
        "Feasibility, best of six": ("HiGHS", ratios.max()),
    }
    return {"Batches of applications": brought, "Batches of dense random programs": dense, "Points and cones": others}


def draw(groups: dict[str, Bars], path: Path) -> None:
    """A bar for each workload, from a speed of 1."""
    figure = Figure(figsize=(8.5, 7), layout="constrained")
    axes = figure.subplots(len(groups), sharex=True, height_ratios=list(map(len, groups.values())))
    for axis, (title, bars) in zip(axes, groups.items(), strict=True):
        speeds = np.array([speed for _, speed in bars.values()])
        axis.barh(list(bars), speeds - 1, left=1, color=np.where(speeds < 1, "C1", "C0"))
        for place, (peer, speed) in enumerate(bars.values()):
            label = (
                "failed"
                if np.isnan(speed)
                else f"{speed:.{2 if speed < 1 else int(speed < 10)}f}× {PEERS.get(peer, peer)}"
            )
            axis.text(1.06 * np.fmax(speed, 1), place, label, va="center")
        axis.axvline(1, color="k", lw=1)
        axis.set(xscale="log", xlim=(0.2, 1000), ylim=(len(bars) - 0.4, -0.6))
        axis.set_title(title, loc="left")
    axes[-1].set_xticks([0.2, 1, 10, 100], ["0.2×", "1×", "10×", "100×"])
    axes[-1].set_xlabel("speed over the fastest peer, once compiled")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart", type=Path, default=Path("results/speed.png"))
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="another version, for the first calls")
    options = parser.parse_args()
    options.chart.parent.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    draw(measure(), options.chart)
    print()
    first_call.table(options.beside, False)


if __name__ == "__main__":
    main()
