"""Gradients of a loss on x in all the data, beside Moreau's: how well they agree, and how long both take.

Run as `python -m experiments.benchmarks.gradients`. The times are at each solver's default tolerance of 1e-8. The
gradients are compared at 1e-12, since on a second-order cone a gap of 1e-8 leaves an error of about 1e-5 in x itself.
"""

import argparse
from collections.abc import Callable
from importlib.metadata import version

import jax
import jax.numpy as jnp
import moreau
import numpy as np

import jaxcone as jc
from experiments.benchmarks import peers
from experiments.benchmarks.batches import best_time, compiled
from experiments.benchmarks.workloads import WORKLOADS, random_batch


def ours(batch: jc.Program, weights: np.ndarray, tol: float) -> Callable[[], tuple[jc.Program, jax.Array]]:
    """The gradient of `weights @ x`, and whether each instance was solved."""

    def loss(program: jc.Program, weights: jax.Array, tol: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jc.solve(program, tol=tol)
        return jnp.sum(weights * result.x), result.ok

    return compiled(jax.grad(loss, has_aux=True), batch, weights, np.full(len(weights), tol))


def theirs(batch: jc.Program, weights: np.ndarray, tol: float) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """The same from Moreau, with the gradients in c, b, A and P side by side."""
    A, b = peers.flat_rows(batch)
    size = len(b)
    accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    solver = peers.moreau_solver(batch, solver="ipm", enable_grad=True, ipm_settings=accuracy)

    def run() -> tuple[np.ndarray, np.ndarray]:
        solver.setup(batch.P.reshape(size, -1), A.reshape(size, -1))
        solver.solve(batch.c, b)
        solved = np.array([status.name == "Solved" for status in solver.info.status])
        gradient = solver.backward(weights)
        return np.hstack([gradient[key] for key in ("dq", "db", "dA_values", "dP_values")]), solved

    return run


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="an eighth of each batch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=["qp30", "socp30", "sdp20"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(jax.devices()[0].device_kind, *(f"{p} {version(p)}" for p in ("jax", "moreau")), sep=", ")
    print("\n| Workload | jaxcone, µs | Moreau, µs | Compared | Median difference | Within 1e-5 | Largest |")
    print("| --- " * 7 + "|")
    for name in options.only:
        batch = random_batch(name, options.seed, WORKLOADS[name].batch // (8 if options.quick else 1))
        size, weights = len(batch.c), np.random.default_rng(options.seed).standard_normal(batch.c.shape)
        times = [1e6 * best_time(solver(batch, weights, 1e-8), 4)[0] / size for solver in (ours, theirs)]
        (gradient, ok), (expected, solved) = ours(batch, weights, 1e-12)(), theirs(batch, weights, 1e-12)()
        A, b = peers.flat_rows(jax.device_get(gradient))
        got = np.hstack([gradient.c, b, A.reshape(size, -1), gradient.P.reshape(size, -1)])
        errors = (np.linalg.norm(got - expected, axis=1) / np.linalg.norm(expected, axis=1))[np.asarray(ok) & solved]
        agreement = f"{np.median(errors):.0e} | {np.sum(errors <= 1e-5)} | {errors.max():.0e}"
        print(f"| {name} | {times[0]:,.0f} | {times[1]:,.0f} | {len(errors)} of {size} | {agreement} |", flush=True)


if __name__ == "__main__":
    main()
