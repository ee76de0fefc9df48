"""Batches of random programs under a plain `vmap`, beside Moreau, Clarabel, DAQP, OSQP and qpax.

Run as `python -m experiments.benchmarks.batches`. Every answer is checked against the peers' before its time counts.
"""

import argparse
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from experiments.benchmarks import peers
from experiments.benchmarks.measuring import best_time
from experiments.benchmarks.race import AGREEMENT, Race, compiled, race
from experiments.benchmarks.workloads import WORKLOADS, random_batch

HEADER = (
    "| µs an instance | jaxcone | Moreau | Active set | Clarabel | DAQP | OSQP | qpax | Over the fastest | Steps "
    "| Unsolved |\n" + "| --- " * 11 + "|"
)


def measure(batch: jc.Program, repeats: int) -> Race:
    """One workload."""
    flat = peers.flatten(batch)
    runners = {"Moreau": peers.moreau_runner(flat), "Clarabel": peers.clarabel_runner(flat)}
    if len(batch.b) == 1:
        runners |= {"qpax": peers.qpax_runner(batch)} | peers.qp_runners(flat)
    return race(flat, compiled(jc.solve, batch), runners, repeats)


def speed_row(name: str, result: Race) -> str:
    """Its line of the table."""
    cells = [*map(result.time, ("ours", "Moreau", "active set", "Clarabel", "DAQP", "OSQP", "qpax"))]
    cells += [result.speed(result.fastest[0]), f"{result.steps:.1f}", result.unsolved]
    return f"| {name} | {' | '.join(cells)} |"


def first_call(batch: jc.Program) -> float:
    """Seconds to trace and compile, with nothing cached."""
    jax.clear_caches()
    return best_time(lambda: jax.jit(jax.vmap(jc.solve)).lower(batch).compile() and None, 1)[0]


def memory(batch: jc.Program) -> int:
    """The bytes of the arguments, results and working space of the compiled call."""
    sizes = jax.jit(jax.vmap(jc.solve)).lower(batch).compile().memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def other_rows(size: int, seed: int, repeats: int) -> None:
    """Compile time, scaling, warm starts and the cost of a gradient, all on socp30."""
    batch, tenfold = random_batch("socp30", seed, size), random_batch("socp30", seed, 10 * size)

    def longer(leaves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {**leaves, "soc": np.repeat(leaves["soc"], 10, 1)}

    stacked = jc.Program(batch.c, longer(batch.A), longer(batch.b), batch.cone, batch.P)
    print("\n| socp30 | Result |\n| --- | --- |")
    seconds = [first_call(case) for case in (batch, tenfold, stacked)]
    print(
        "| First call; with ten times the batch; with ten times the cones | {:.1f} s; {:.1f} s; {:.1f} s |".format(
            *seconds
        )
    )

    runs = [compiled(jc.solve, case) for case in (batch, tenfold)]
    runs.append(compiled(jax.value_and_grad(lambda program: jnp.sum(jc.solve(program).x ** 2)), batch))
    # The small batch runs ten times over, so that both sizes meet the same share of the machine's noise.
    rounds = [
        [best_time(lambda r=r, k=k: [r() for _ in range(k)], 1)[0] / k for r, k in zip(runs, (10, 1, 10), strict=True)]
        for _ in range(repeats)
    ]
    alone, large, gradient = np.min(rounds, 0)
    print(f"| Ten times the batch | {large / alone:.1f}× the time, {memory(tenfold) / memory(batch):.1f}× the memory |")
    print(f"| `value_and_grad` in all the data, over the solve alone | {gradient / alone:.2f}× |")

    rng = np.random.default_rng(seed)
    moved = jax.tree.map(lambda leaf: leaf * (1 + 0.01 * rng.standard_normal(leaf.shape)), batch)
    both = compiled(jc.solve, moved), compiled(lambda program, start: jc.solve(program, start=start), moved, runs[0]())
    cold, warm = (run() for run in both)
    cold_time, warm_time = np.min([[best_time(run, 3)[0] for run in both] for _ in range(repeats)], 0)
    agreed = warm.ok.all() and np.allclose(warm.value, cold.value, AGREEMENT, AGREEMENT)
    steps = f"{warm.steps.mean():.1f} steps for {cold.steps.mean():.1f}, {warm_time / cold_time:.2f}× the time"
    print(f"| `start` from the solution of data 1% away | {steps if agreed else 'FAILED'} |")


def float32_row(name: str, batch: jc.Program) -> str:
    """The share that is solved in float32, and the worst relative error of a value among those."""
    wide, narrow = compiled(jc.solve, batch)(), compiled(jc.solve, jax.tree.map(np.float32, batch))()
    errors = np.abs(narrow.value - wide.value) / np.maximum(1, np.abs(wide.value))
    return f"| {name} | {100 * narrow.ok.mean():.1f}% | {errors[narrow.ok].max():.0e} |"


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="an eighth of each batch, and one round")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=[*WORKLOADS, "other", "float32"], default=[])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    share, repeats = (8, 1) if options.quick else (1, 3)
    names = [name for name in WORKLOADS if name in options.only or not options.only]

    def batch(name: str) -> jc.Program:
        return random_batch(name, options.seed, WORKLOADS[name].batch // share)

    print(jax.devices()[0].device_kind, *(f"{p} {version(p)}" for p in ("jax", "moreau", "clarabel", "qpax")), sep=", ")
    print(f"\n{HEADER}")
    for name in names:
        print(speed_row(name, measure(batch(name), repeats)), flush=True)
    if "float32" in options.only or not options.only:
        print("\n| float32 | Solved | Worst error of a value |\n| --- | --- | --- |")
        for name in names or WORKLOADS:
            print(float32_row(name, batch(name)), flush=True)
    if "other" in options.only or not options.only:
        other_rows(WORKLOADS["socp30"].batch // share, options.seed, repeats)


if __name__ == "__main__":
    main()
