"""Gradients of a loss on x in all the data, beside Moreau's: how well they agree, and how long both take.

Run as `python -m experiments.benchmarks.gradients`. The times are at each interior-point solver's defaults. The
gradients are compared in each solver's most accurate form: ours at a tolerance of 1e-10, and Moreau's by its active-set
method on QPs and without equilibration elsewhere. Central differences along a random direction say whose the rest is.
"""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import moreau
import numpy as np

import jaxcone as jc
from experiments.benchmarks import peers
from experiments.benchmarks.measuring import best_time
from experiments.benchmarks.race import compiled
from experiments.benchmarks.workloads import WORKLOADS, random_batch


def ours(batch: jc.Program, weights: np.ndarray, tol: float) -> Callable[[], tuple[jc.Program, jax.Array]]:
    """The gradient of `weights @ x`, and whether each instance was solved."""

    def loss(program: jc.Program, weights: jax.Array, tol: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jc.solve(program, method=jc.methods.InteriorPoint(finish=False), tol=tol)
        return jnp.sum(weights * result.x), result.ok

    return compiled(jax.grad(loss, has_aux=True), batch, weights, np.full(len(weights), tol))


def theirs(batch: jc.Program, weights: np.ndarray, **options: Any) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    """The same from Moreau, with the gradients in c, b, A and P side by side."""
    A, b = peers.flat_rows(batch)
    size = len(b)
    solver = peers.moreau_solver(peers.flatten(batch), enable_grad=True, **options)

    def run() -> tuple[np.ndarray, np.ndarray]:
        solver.setup(batch.P.reshape(size, -1), A.reshape(size, -1))
        solver.solve(batch.c, b)
        solved = np.array([status.name == "Solved" for status in solver.info.status])
        gradient = solver.backward(weights)
        return np.hstack([gradient[key] for key in ("dq", "db", "dA_values", "dP_values")]), solved

    return run


def side_by_side(tree: jc.Program) -> np.ndarray:
    """Each instance's c, b, A and P in one row, as Moreau orders them."""
    A, b = peers.flat_rows(tree)
    return np.hstack([tree.c, b, A.reshape(len(b), -1), tree.P.reshape(len(b), -1)])


def differences(batch: jc.Program, direction: jc.Program, weights: np.ndarray, step: float = 1e-6) -> np.ndarray:
    """The slope of the loss along `direction`, from solves that a warm start makes accurate to rounding."""

    def loss(program: jc.Program, weights: jax.Array) -> jax.Array:
        return jnp.sum(weights * jc.solve(program, start=jc.solve(program), tol=1e-13).x)

    both = jax.tree.map(lambda leaf, way: np.concatenate([leaf + step * way, leaf - step * way]), batch, direction)
    ahead, behind = np.split(np.asarray(compiled(loss, both, np.tile(weights, (2, 1)))()), 2)
    return (ahead - behind) / (2 * step)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="an eighth of each batch")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=["qp30", "socp30", "sdp20"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(jax.devices()[0].device_kind, *(f"{p} {version(p)}" for p in ("jax", "moreau")), sep=", ")
    print("\nRelative, as median / largest. An error is against central differences.\n")
    print("| Workload | jaxcone, µs | Moreau, µs | Within 1e-5 | Between the two | jaxcone error | Moreau error |")
    print("| --- " * 7 + "|")
    for name in options.only:
        batch = random_batch(name, options.seed, WORKLOADS[name].batch // (8 if options.quick else 1))
        size, weights = len(batch.c), np.random.default_rng(options.seed).standard_normal(batch.c.shape)
        runs = ours(batch, weights, 1e-8), theirs(batch, weights, solver="ipm")
        cells = [f"{1e6 * best_time(run, 4)[0] / size:,.0f}" for run in runs]

        plain = {"solver": "ipm", "ipm_settings": moreau.IPMSettings(equilibrate_enable=False)}
        expected, solved = theirs(batch, weights, **({"solver": "active_set"} if len(batch.b) == 1 else plain))()
        gradient, ok = jax.device_get(ours(batch, weights, 1e-10)())
        got, both = side_by_side(gradient), ok & solved
        direction = random_batch(name, options.seed + 1, size)
        slopes, way = differences(batch, direction, weights), side_by_side(direction)
        errors = [np.linalg.norm(got - expected, axis=1) / np.linalg.norm(expected, axis=1)]
        errors += [
            np.abs(np.sum(each * way, 1) - slopes) / np.linalg.norm(each * way, axis=1) for each in (got, expected)
        ]
        cells.append(f"{np.sum(errors[0][both] <= 1e-5)} of {np.sum(both)}")
        cells += [f"{np.median(error[both]):.0e} / {error[both].max():.0e}" for error in errors]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
