"""The programs that people bring, under a plain `vmap`, beside Moreau's two methods, Clarabel, DAQP and OSQP.

Run as `python -m experiments.benchmarks.applications`. A time counts only if our answers match the peers'.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcone as jc
from experiments.benchmarks import peers
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.flat_batch import FlatBatch
from experiments.benchmarks.measuring import best_time, print_header, print_row, times
from experiments.benchmarks.race import compiled, race

DENSE = ("safety_filter", "qp_layer")
"""These come as arrays, and the others as `Sparse` matrices."""


Workload = Callable[..., FlatBatch]
"""Makes the batch of a workload, or with `size=` one of another size."""


def beside_peers(name: str, make: Workload) -> list[str]:
    """Every solver's time for an instance, and the wait for our first call."""
    batch = make()
    runners = {"Moreau": peers.moreau_runner(batch), "Clarabel": peers.clarabel_runner(batch)}
    runners |= peers.qp_runners(batch)
    program, axes = batch.program(dense=name in DENSE)
    jax.clear_caches()
    first, ours = best_time(lambda: compiled(jc.solve, program, in_axes=(axes,)), 1)
    return [*race(batch, ours, runners, 3).cells("Moreau", "active set", "Clarabel", "DAQP", "OSQP"), f"{first:.1f} s"]


def by_xla(name: str, make: Workload) -> list[str]:
    """Our time for an instance and our first call, on each back end."""
    batch, cells = make(), []
    program, axes = batch.program(dense=name in DENSE)
    for backend in ("native", "xla"):
        jax.clear_caches()
        with jc.backend(backend):
            first, run = best_time(lambda: compiled(jc.solve, program, in_axes=(axes,)), 1)
            cells += [f"{1e6 * best_time(run, 20, budget=1)[0] / len(batch.b):,.1f}", f"{first:.1f} s"]
    return cells


def other_uses(name: str, make: Workload) -> list[str]:
    """What a gradient and float32 cost beside the solve, and our speed over Clarabel on a single instance."""
    batch, single = make(), make(size=1)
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
    return [f"{gradient / alone:.2f}×", f"{waits[1]:.1f} s", f"{narrow / alone:.2f}×", times(one.fastest[1])]


_SOLVERS = "jaxcone", "Moreau", "Active set", "Clarabel", "DAQP", "OSQP"
TABLES = {
    "peers": (beside_peers, ["µs an instance", *_SOLVERS, "Unsolved", "Fastest peer", "Speed", "First call"]),
    "uses": (other_uses, ["Workload", "Value and gradient", "Their first call", "Float32", "One instance"]),
    "xla": (by_xla, ["Workload", "Native, µs", "First call", "XLA, µs", "First call by XLA"]),
}


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=TABLES, default="peers")
    parser.add_argument("--quick", action="store_true", help="sixteen instances of the first workload")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=APPLICATIONS, default=list(APPLICATIONS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    measure, header = TABLES[options.table]
    print_header(*header)
    for name in options.only[: 1 if options.quick else None]:
        size = {"size": 16} if options.quick else {}
        print_row(name, *measure(name, partial(APPLICATIONS[name], np.random.default_rng(options.seed), **size)))


if __name__ == "__main__":
    main()
