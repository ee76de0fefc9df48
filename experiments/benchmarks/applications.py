"""The programs that people bring, under a plain `vmap`, beside Moreau's two methods, Clarabel, DAQP and OSQP.

Run as `python -m experiments.benchmarks.applications`. A time counts only if our answers match the peers'.
"""

import argparse
import time
from importlib.metadata import version

import jax
import numpy as np

import jaxcone as jc
from experiments.benchmarks import peers
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.flat_batch import FlatBatch
from experiments.benchmarks.measuring import best_time
from experiments.benchmarks.race import Race, compiled, race

COLUMNS = (
    "jaxcone",
    "Moreau",
    "Active set",
    "Clarabel",
    "DAQP",
    "OSQP",
    "Over Moreau",
    "Over the fastest",
    "Steps",
    "First call",
    "Unsolved",
)
HEADER = f"| µs an instance | {' | '.join(COLUMNS)} |\n" + "| --- " * (len(COLUMNS) + 1) + "|"

DENSE = ("safety_filter", "qp_layer")
"""These come as arrays, and the others as `Sparse` matrices."""


def measure(name: str, batch: FlatBatch, repeats: int) -> tuple[Race, float]:
    """One workload, and the seconds of our first call."""
    runners = {"Moreau": peers.moreau_runner(batch), "Clarabel": peers.clarabel_runner(batch)}
    runners |= peers.qp_runners(batch)
    program, axes = batch.program(dense=name in DENSE)
    jax.clear_caches()
    start = time.perf_counter()
    ours = compiled(jc.solve, program, in_axes=(axes,))
    first = time.perf_counter() - start
    return race(batch, ours, runners, repeats), first


def by_xla(name: str, batch: FlatBatch) -> str:
    """Our time for an instance and our first call on each back end, as a line of a table."""
    (program, axes), cells = batch.program(dense=name in DENSE), []
    for backend in ("native", "xla"):
        jax.clear_caches()
        with jc.backend(backend):
            first, run = best_time(lambda: compiled(jc.solve, program, in_axes=(axes,)), 1)
            cells += [1e6 * best_time(run, 20, budget=1)[0] / len(batch.b), first]
    ours, wait, theirs, long_wait = cells
    times = f"{ours:,.1f} | {theirs:,.1f} | {theirs / ours:.1f}×"
    return f"| {name} | {times} | {wait:.1f} s | {long_wait:.1f} s | {wait / long_wait:.2f}× |"


def row(name: str, result: Race, first: float) -> str:
    """Its line of the table."""
    cells = [*map(result.time, ("ours", "Moreau", "active set", "Clarabel", "DAQP", "OSQP"))]
    cells += [
        result.speed("Moreau", "active set"),
        result.speed(result.fastest[0]),
        f"{result.steps:.1f}",
        f"{first:.1f} s",
        result.unsolved,
    ]
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="sixteen instances of each, and one round")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=APPLICATIONS, default=list(APPLICATIONS))
    parser.add_argument("--xla", action="store_true", help="compare the two back ends, and not the peers")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size, repeats = ({"size": 16}, 1) if options.quick else ({}, 3)
    print(
        jax.devices()[0].device_kind,
        *(f"{p} {version(p)}" for p in ("jax", "moreau", "clarabel", "daqp", "osqp")),
        sep=", ",
    )
    backends = "| Workload | Native, µs | XLA, µs | Speed | First call | By XLA | Ratio |\n" + "| --- " * 7 + "|"
    print(f"\n{backends if options.xla else HEADER}")
    for name in options.only:
        batch = APPLICATIONS[name](np.random.default_rng(options.seed), **size)
        print(by_xla(name, batch) if options.xla else row(name, *measure(name, batch, repeats)), flush=True)


if __name__ == "__main__":
    main()
