"""How many planted programs on all six cones jaxcone and Clarabel answer rightly.

Run as `python -m experiments.benchmarks.six_cones`.
"""

import argparse
from typing import Any

import jax
import numpy as np

import jaxcone as jc
from experiments.benchmarks.planted import planted
from jaxcone.interop.clarabel import to_clarabel

_STATUSES = {"Solved": 1, "PrimalInfeasible": 2, "DualInfeasible": 3}


def by_clarabel(batch: jc.Program) -> tuple[np.ndarray, ...]:
    """Its statuses in our numbers, its values and its steps."""
    import clarabel

    options = clarabel.DefaultSettings()
    options.verbose = False
    programs = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(batch.c)))
    answers = [clarabel.DefaultSolver(*to_clarabel(program), options).solve() for program in programs]
    return tuple(np.array([(_STATUSES.get(str(a.status), 4), a.obj_val, a.iterations) for a in answers]).T)


def tally(truth: dict[str, Any], status: Any, value: Any, steps: Any, agreement: float = 1e-5) -> str:
    """The right answers, the wrong ones and the mean number of steps, as cells of a table."""
    status, close = np.asarray(status), np.abs(value - truth["value"]) <= agreement * (1 + np.abs(truth["value"]))
    right = (status == truth["status"]) & ((status != 1) | close)
    return f"{right.sum():,} | {np.sum((status <= 3) & ~right)} | {np.mean(steps):.1f}"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the programs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, size, solve = np.random.default_rng(options.seed), 250 if options.quick else 2500, jax.jit(jax.vmap(jc.solve))
    print(
        "| Programs | Count | jaxcone: right | wrong | steps | Clarabel: right | wrong | steps | `SOLVED` in float32 |"
    )
    print("| --- " * 9 + "|")
    for scaled in True, False:
        for curved in True, False:
            batch, truth = planted(rng, size, scaled=scaled, curved=curved)
            ours = solve(batch)
            cells = [tally(truth, ours.status, ours.value, ours.steps), tally(truth, *by_clarabel(batch))]
            narrow = f"{solve(jax.tree.map(np.float32, batch)).ok.mean():.2%}" if scaled else ""
            name = f"{'Well' if scaled else 'Badly'} scaled, {'quadratic' if curved else 'linear'}"
            print(f"| {name} | {size:,} | {' | '.join(cells)} | {narrow} |", flush=True)


if __name__ == "__main__":
    main()
