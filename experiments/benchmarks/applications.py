"""The programs that people bring, under a plain `vmap`, beside Moreau's two methods, Clarabel, DAQP and OSQP.

Run as `python -m experiments.benchmarks.applications`. A time counts only if our answers match the peers'.
"""

import argparse
import time
from functools import partial
from importlib.metadata import version
from typing import Any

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


def other_uses(name: str, batch: FlatBatch, single: FlatBatch) -> str:
    """What a gradient and float32 cost beside the solve, and our speed on a `single` instance, as a line of a table."""
    program, axes = batch.program(dense=name in DENSE)
    solve, weights = jax.vmap(jc.solve, (axes,)), np.cos(np.arange(batch.c.shape[1]))

    def both(program: jc.Program) -> Any:
        return jax.value_and_grad(lambda program: (solve(program).x @ weights).sum())(program)

    runs, waits = [], []
    for call, data in ((solve, program), (both, program), (solve, jax.tree.map(np.float32, program))):
        jax.clear_caches()
        data = jax.device_put(data)
        waits.append(best_time(lambda: runs.append(partial(jax.jit(call).lower(data).compile(), data)), 1)[0])  # noqa: B023
    alone, gradient, narrow = np.min([[best_time(run, 3)[0] for run in runs] for _ in range(5)], 0)
    program, axes = single.program(dense=name in DENSE)
    one = race(single, compiled(jc.solve, program, in_axes=(axes,)), {"Clarabel": peers.clarabel_runner(single)}, 10)
    return f"| {name} | {gradient / alone:.2f}× | {waits[1]:.1f} s | {narrow / alone:.2f}× | {one.speed('Clarabel')} |"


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
    parser.add_argument("--uses", action="store_true", help="time a gradient, float32 and a single instance")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size, repeats = ({"size": 16}, 1) if options.quick else ({}, 3)
    print(
        jax.devices()[0].device_kind,
        *(f"{p} {version(p)}" for p in ("jax", "moreau", "clarabel", "daqp", "osqp")),
        sep=", ",
    )
    backends = "| Workload | Native, µs | XLA, µs | Speed | First call | By XLA | Ratio |\n" + "| --- " * 7 + "|"
    uses = "| Workload | Value and gradient | Their first call | Float32 | One instance |\n" + "| --- " * 5 + "|"
    print(f"\n{backends if options.xla else uses if options.uses else HEADER}")
    for name in options.only:
        batch = APPLICATIONS[name](np.random.default_rng(options.seed), **size)
        if options.uses:
            print(other_uses(name, batch, APPLICATIONS[name](np.random.default_rng(options.seed), 1)), flush=True)
        else:
            print(by_xla(name, batch) if options.xla else row(name, *measure(name, batch, repeats)), flush=True)


if __name__ == "__main__":
    main()
