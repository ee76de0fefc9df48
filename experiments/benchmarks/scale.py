"""How time and memory grow: two cores against one, a million instances, and the formulas of docs/scale.md.

Each measurement that depends on the process, its cores or its peak memory, runs in a fresh one.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcone as jc
from experiments.benchmarks.measuring import best_time, peak_bytes
from experiments.benchmarks.workloads import random_batch


def solved_time(call: Callable[[], Any], rounds: int) -> tuple[float, Any]:
    """The least time of `rounds` calls after a first one, and the result, all of which must be solved."""
    call().raise_if_failed()
    return best_time(call, rounds)


def in_fresh_process(task: str, options: argparse.Namespace, cores: list[int] | None = None) -> Any:
    command = [sys.executable, "-m", __spec__.name, f"--task={task}", f"--seed={options.seed}"]
    command += ["--quick"] * options.quick
    pin = ["taskset", "--cpu-list", ",".join(map(str, cores))] if cores else []
    return json.loads(subprocess.run([*pin, *command], check=True, stdout=subprocess.PIPE).stdout)


def socp30_times(options: argparse.Namespace) -> dict[str, float]:
    batch = random_batch("socp30", options.seed, 32 if options.quick else None)
    placed, plain, spread = jax.device_put(batch), jax.jit(jax.vmap(jc.solve)), jc.spread(jc.solve)
    calls = {"vmap": lambda: plain(placed), "spread": lambda: spread(batch)}
    return {name: solved_time(call, 2 if options.quick else 25)[0] / len(batch.c) for name, call in calls.items()}


def cores(options: argparse.Namespace) -> None:
    available = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if jax.default_backend() != "cpu" or len(available) < 2:
        print("Two cores against one: left out, since it needs Linux and a CPU of two cores.")
        return
    one, two = (in_fresh_process("socp30_times", options, available[:count]) for count in (1, 2))
    print("| socp30 | One core | Two cores | Against the best on one core |\n| --- | --- | --- | --- |")
    for name in one:
        print(
            f"| `{name}` | {one[name] * 1e6:.0f} µs | {two[name] * 1e6:.0f} µs | {min(one.values()) / two[name]:.2f}× |"
        )


def million_run(options: argparse.Namespace) -> dict[str, float]:
    count, piece = (10_000 if options.quick else 1_000_000), 5_000
    batch = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:])), random_batch("qp10", batch=1))
    for start in range(0, count, piece):
        drawn = random_batch("qp10", options.seed + start, piece)
        for whole, part in zip(jax.tree.leaves(batch), jax.tree.leaves(drawn), strict=True):
            whole[start : start + piece] = part
    start = time.perf_counter()
    result = jc.spread(jc.solve)(batch)
    seconds = time.perf_counter() - start
    data = sum(leaf.nbytes for leaf in jax.tree.leaves((batch, result)))
    return {"count": count, "solved": int(result.ok.sum()), "seconds": seconds, "data": data, "peak": peak_bytes()}


def million(options: argparse.Namespace) -> None:
    run = in_fresh_process("million_run", options)
    print("| qp10 instances | Solved | Time with compiling | Inputs and outputs | Peak of the process beyond them |")
    print("| --- | --- | --- | --- | --- |")
    memory = f"{run['data'] / 1e9:.2f} GB | {(run['peak'] - run['data']) / 1e9:.2f} GB"
    print(f"| {run['count']:,} | {run['solved']:,} | {run['seconds']:.0f} s | {memory} |")


def formulas(options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.seed)

    def qp(m: int, n: int) -> tuple[Any, ...]:
        A, F = rng.standard_normal((m, n)) / n**0.5, rng.standard_normal((n, n)) / n**0.5
        b = A @ rng.standard_normal(n) + rng.uniform(0.1, 1.1, m)
        program = jc.Program(rng.standard_normal(n), A, b, jc.Nonnegative(), F @ F.T + 0.1 * np.eye(n))
        return f"`solve`, m = {m}, n = {n}", jc.solve, program, m * n**2 + n**3 / 3, m * n + n**2

    def sdp(k: int, n: int) -> tuple[Any, ...]:
        A = rng.standard_normal((k, k, n)) / k
        program = jc.Program(-np.trace(A), A, np.eye(k), jc.PSD())
        return f"`solve`, k = {k}, n = {n}", jc.solve, program, k**2 * n**2 / 2 + 4 * n * k**3, n * k**2

    def ball(m: int, n: int) -> tuple[Any, ...]:
        return f"`enclosing_ball`, m = {m}, n = {n}", jc.enclosing_ball, rng.standard_normal((m, n)), m * n, m * n

    def perceptron(m: int, n: int) -> tuple[Any, ...]:
        A = rng.standard_normal((m, n))
        A[:, 0] = np.abs(A[:, 0]) * 0.1 + 0.1

        def call(A: jax.Array) -> Any:
            return jc.find_feasible(A, method=jc.methods.SmoothPerceptron())

        return f"`SmoothPerceptron`, m = {m}, n = {n}", call, A, m * n, m * n

    rows = [(qp, 200, 100), (qp, 2000, 100), (qp, 2000, 1000), (sdp, 10, 20), (sdp, 100, 200)]
    rows += [(ball, 16384, 64), (ball, 163840, 64), (perceptron, 20000, 100), (perceptron, 200000, 100)]
    print("| Problem | Steps | Time | Time of a step over its work | Work space, in units of the data |")
    print("| --- | --- | --- | --- | --- |")
    for make, *sizes in [rows[0], rows[5]] if options.quick else rows:
        name, call, data, work, entries = make(*sizes)
        data = jax.device_put(data)
        compiled = jax.jit(call).lower(data).compile()
        seconds, result = solved_time(lambda: compiled(data), 3)  # noqa: B023
        steps, space = int(result.steps), compiled.memory_analysis().temp_size_in_bytes / (8 * entries)
        print(f"| {name} | {steps} | {seconds * 1e3:,.1f} ms | {seconds / steps / work * 1e9:.3f} ns | {space:.2g} |")


def main() -> None:
    tables = {table.__name__: table for table in (cores, million, formulas)}
    tasks = {task.__name__: task for task in (socp30_times, million_run)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to print")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--task", choices=tasks, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # This process and its children take turns on one accelerator.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if options.task:
        print(json.dumps(tasks[options.task](options)))
        return
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float64")
    for name in options.only:
        print(flush=True)
        tables[name](options)


if __name__ == "__main__":
    main()
