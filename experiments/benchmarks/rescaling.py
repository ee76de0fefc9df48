"""Rescalings and steps against the width, beside the plain methods on the same systems.

    python -m experiments.benchmarks.rescaling [--quick]

A cell is the median of steps (rescalings) over the repeats. A run counts only if NumPy confirms its answer.
"""

import argparse
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxcone as jc
from jaxcone import instances, methods

STEP_LIMIT = 1_000_000
ORTHANT = jc.Nonnegative()
# The name, the method, the cone, an element's shape, and whether the system is a tube, which has no solution.
COLUMNS = [
    ("Perceptron", methods.Perceptron(), ORTHANT, 30, False),
    ("Rescaled", methods.RescaledPerceptron(), ORTHANT, 30, False),
    ("Deterministic", methods.DeterministicRescaledPerceptron(), ORTHANT, 30, False),
    ("Rescaled, second-order", methods.RescaledPerceptron(), jc.SecondOrder(), 10, False),
    ("Rescaled, PSD", methods.RescaledPerceptron(), jc.PSD(), (5, 5), False),
    ("Von Neumann, tube", methods.VonNeumann(), ORTHANT, 16, True),
    ("Rescaled von Neumann, tube", methods.RescaledVonNeumann(), ORTHANT, 16, True),
]
UNKNOWNS, TUBE_TOLERANCE = 8, 1e-12


def confirmed(cone: Any, A: np.ndarray, result: Any, tube: bool) -> np.ndarray:
    """For each run, whether its status is right and its point or certificate holds."""
    if tube:
        y = result.certificate
        small = np.linalg.norm(np.einsum("rm,rmn->rn", y, A), axis=-1) <= 1.01 * TUBE_TOLERANCE * y.sum(-1)
        return (result.status == jc.Status.INFEASIBLE) & (y >= 0).all(-1) & small
    image = np.einsum("r...n,rn->r...", A, result.x)
    if cone == jc.SecondOrder():
        image = image[:, :1] - np.linalg.norm(image[:, 1:], axis=-1, keepdims=True)
    return result.ok & ((np.linalg.eigvalsh(image) if cone == jc.PSD() else image).min(-1) > 0)


def column(method: Any, cone: Any, shape: Any, tube: bool, widths: np.ndarray, repeats: int) -> list[str]:
    """A cell for each width, the fitted rescalings for each factor of ten, and the time of a step."""

    def make(key: jax.Array, width: float) -> jax.Array:
        if tube:
            return instances.tube(key, shape, UNKNOWNS, width).A
        return instances.with_width(key, shape, UNKNOWNS, width, cone).A

    def solve(A: jax.Array, key: jax.Array) -> Any:
        return jc.find_feasible(A, cone, method=method, key=key, tol=TUBE_TOLERANCE, max_steps=STEP_LIMIT, history=1)

    system_keys, keys = jax.random.split(jax.random.key(0), (2, repeats))
    systems = [jax.vmap(make, (0, None))(system_keys, width) for width in widths]
    run = jax.jit(jax.vmap(solve)).lower(systems[0], keys).compile()
    cells, medians, seconds, steps = [], [], 0.0, 0
    for A in systems:
        start = time.perf_counter()
        result = jax.tree.map(np.asarray, run(A, keys))
        seconds, steps = seconds + time.perf_counter() - start, steps + result.steps.sum()
        failed = np.sum(~confirmed(cone, np.asarray(A), result, tube))
        cell = f"{np.median(result.steps):,.0f}"
        if "rescalings" in result.history:
            medians.append(np.median(result.history["rescalings"]))
            cell += f" ({medians[-1]:.0f})"
        cells.append(cell + (f", {failed} unfinished" if failed else ""))
    slope = f"{np.polyfit(-np.log10(widths), medians, 1)[0]:.1f}" if medians else ""
    return [*cells, slope, f"{1e6 * seconds / steps:.1f}"]


def main(arguments: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="the orthant, three widths and three repeats")
    quick = parser.parse_args(arguments).quick
    chosen, widths = (COLUMNS[:3], 10.0 ** -np.arange(1, 4)) if quick else (COLUMNS, 10.0 ** -np.arange(1, 9))
    repeats, columns = 3 if quick else 5, []
    with jax.enable_x64():
        for name, *setting in chosen:
            print(name, file=sys.stderr, flush=True)
            columns.append([name, "---", *column(*setting, widths, repeats)])
    print(f"jax {jax.__version__}, float64, {UNKNOWNS} unknowns, {repeats} repeats, at most {STEP_LIMIT:,} steps\n")
    first = ["Width", "---", *(f"{width:.0e}" for width in widths), "Rescalings per decade", "µs per step"]
    for line in zip(first, *columns, strict=True):
        print("| " + " | ".join(line) + " |")


if __name__ == "__main__":
    main()
