"""Sparse programs beyond the application workloads: other sizes and orders, growth, and one large program.

Run as `python -m experiments.benchmarks.sparse_scale`.
"""

import argparse
import time

import jax
import numpy as np

import jaxcone as jc
from experiments.benchmarks import application_workloads as make
from experiments.benchmarks import applications, peers
from experiments.benchmarks.flat_batch import FlatBatch
from experiments.benchmarks.measuring import best_time, peak_bytes

GROWING = {"mpc_small": "horizon", "landing": "horizon", "portfolio": "assets"}


def variants(rng: np.random.Generator) -> dict[str, FlatBatch]:
    return {
        "mpc_small, shuffled": make.mpc_small(rng).shuffled(rng),
        "control, 6 states, 40 steps": make.control(rng, 128, 6, 3, 40, shared=False),
        "portfolio, 1000 assets, shuffled": make.portfolio(rng, 64, 1000, 20).shuffled(rng),
        "shortest_path, 20 × 20, shuffled": make.shortest_path(rng, 128, 20).shuffled(rng),
        "landing, 60 steps, shuffled": make.landing(rng, 128, 60).shuffled(rng),
        "trend_filter": make.trend_filter(rng),
    }


def costs(batch: FlatBatch) -> np.ndarray:
    """The time of a step, the work space and the time of the first call."""
    program, axes = batch.program()
    program, start = jax.device_put(program), time.perf_counter()
    call = jax.vmap(lambda program: jc.solve(program, method=jc.methods.InteriorPoint()), (axes,))
    compiled = jax.jit(call).lower(program).compile()
    first = time.perf_counter() - start
    seconds, result = best_time(lambda: compiled(program), 9, budget=3)
    result.raise_if_failed()
    return np.array([seconds / result.steps.max(), compiled.memory_analysis().temp_size_in_bytes, first])


def growth(rng: np.random.Generator) -> None:
    print("\n| Ten times | From | Time of a step | Work space | First call |\n" + "| --- " * 5 + "|")
    for (name, what), size in zip(GROWING.items(), (10, 30, 300), strict=True):
        small, large = (costs(make.APPLICATIONS[name](rng, 64, **{what: size * times})) for times in (1, 10))
        print(f"| {name}'s {what} | {size} | " + " | ".join(f"{ratio:.1f}×" for ratio in large / small) + " |")


def one_large(rng: np.random.Generator, horizon: int) -> None:
    batch = make.control(rng, 1, 12, 4, horizon, shared=True)
    program, axes = batch.program()
    call, program, start = jax.jit(jax.vmap(jc.solve, (axes,))), jax.device_put(program), time.perf_counter()
    call(program).raise_if_failed()
    first, (ours, result), peak = time.perf_counter() - start, best_time(lambda: call(program), 3), peak_bytes()
    theirs, (x, _) = best_time(peers.clarabel_runner(batch), 3)
    np.testing.assert_allclose(result.value, batch.objective(x), rtol=1e-6)
    print("\n| Unknowns | jaxcone | Clarabel | Steps | First call | Peak memory |\n" + "| --- " * 6 + "|")
    print(f"| {x.size:,} | {ours:.2f} s | {theirs:.2f} s | {result.steps[0]} | {first:.0f} s | {peak / 1e9:.1f} GB |")


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only a small version of the large program")
    parser.add_argument("--only", nargs="+", choices=(parts := ["large", "growth", "variants"]), default=parts)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    jax.config.update("jax_enable_x64", True)
    if "large" in options.only:
        one_large(rng, 50 if options.quick else 6250)
    if "growth" in options.only and not options.quick:
        growth(rng)
    if "variants" in options.only and not options.quick:
        print(f"\n{applications.HEADER}")
        for name, batch in variants(rng).items():
            print(applications.row(name, *applications.measure(name, batch, 2)), flush=True)


if __name__ == "__main__":
    main()
