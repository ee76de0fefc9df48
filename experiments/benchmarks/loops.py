"""Closed loops of control, called from Python beside OSQP, and inside `scan` with and without warm starts.

Run as `python -m experiments.benchmarks.loops`.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxcone as jc
from experiments.benchmarks import modelled
from experiments.benchmarks.application_workloads import control
from experiments.benchmarks.measuring import best_time, print_header, print_row, times

STATES = 4


def side_by_side(*runs: Callable[[], Any]) -> tuple[np.ndarray, list[Any]]:
    """Each one's best time, taken in turns after a first call, and its result."""
    results = [run() for run in runs]
    return np.min([[best_time(run, 3)[0] for run in runs] for _ in range(5)], 0), results


def closed_loop(rng: np.random.Generator, steps: int) -> list[str]:
    """The plant of mpc_small, pushed at every step so that its bounds keep changing."""
    batch = control(rng, 1, STATES, 2, 10, shared=True)
    program, F = batch.program()[0], -batch.A.dense()[STATES : 2 * STATES, :STATES]
    program = dataclasses.replace(program, c=program.c[0], b={key: b[0] for key, b in program.b.items()})
    pushes = 0.15 * rng.normal(size=(steps, STATES))

    def run(solve: Callable[..., jc.Solution], first: jc.Solution) -> tuple[jax.Array, jax.Array]:
        def step(last: jc.Solution, push: jax.Array) -> tuple[jc.Solution, Any]:
            equalities = jnp.asarray(program.b["equalities"]).at[:STATES].set(F @ (last.x[:STATES] + push))
            plan = solve(program.b | {"equalities": equalities}, last)
            return plan, (plan.x[:STATES], plan.ok)

        return jax.lax.scan(step, first, pushes)[1]

    def warm(program: jc.Program, first: jc.Solution) -> Any:
        solver = jc.setup(program)
        return run(lambda b, last: solver.solve(b=b, start=last), first)

    def cold(program: jc.Program, first: jc.Solution) -> Any:
        return run(lambda b, _: jc.solve(dataclasses.replace(program, b=b), method=jc.methods.InteriorPoint()), first)

    arguments = jax.device_put(program), jc.solve(program)
    seconds, (ours, theirs) = side_by_side(*(lambda f=jax.jit(f): f(*arguments) for f in (warm, cold)))  # noqa: B008
    assert ours[1].all() and np.allclose(ours[0], theirs[0], atol=1e-3)
    fast, slow = 1e6 * seconds / steps
    return [f"{fast:.0f}", f"{slow:.0f}"]


def python_loop(rng: np.random.Generator, steps: int, states: int, controls: int, horizon: int) -> list[str]:
    """A controller as people deploy it: Python calls a jitted model with the last plan, and reads the first control."""
    import osqp

    batch, count = control(rng, 1, states, controls, horizon, shared=True), horizon * states
    A, weights = batch.A.dense(), batch.P.dense().diagonal()[:count].reshape(horizon, states)
    F, G = -A[states : 2 * states, :states], -A[:states, count : count + controls]
    first, pushes = rng.uniform(-1, 1, states), 0.15 * rng.normal(size=(steps, states))

    def run(plan: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        path = [first]
        for push in pushes:
            path.append(F @ path[-1] + G @ plan(path[-1]) + push)
        return np.array(path)

    solve = jax.jit(lambda state, last: modelled.control(state, F, G, weights).solve(start=last))
    last = modelled.control(first, F, G, weights).solve()

    def ours(state: np.ndarray) -> np.ndarray:
        nonlocal last
        last = solve(state, last)
        return np.asarray(last.x[1])[0]

    # OSQP takes both bounds of an unknown in one row.
    rows, solver = count + A.shape[1], osqp.OSQP()
    upper = batch.b[0, :rows].copy()
    lower, options = np.append(upper[:count], -upper[count:]), {"eps_abs": 1e-6, "eps_rel": 1e-6, "verbose": False}
    solver.setup(sparse.csc_matrix(batch.P.dense()), batch.c[0], sparse.csc_matrix(A[:rows]), lower, upper, **options)

    def theirs(state: np.ndarray) -> np.ndarray:
        lower[:states] = upper[:states] = F @ state
        solver.update(l=lower, u=upper)
        return solver.solve(raise_error=True).x[count : count + controls]

    seconds, paths = side_by_side(lambda: run(ours), lambda: run(theirs))
    assert np.allclose(*paths, atol=1e-3)
    fast, slow = 1e6 * seconds / steps
    name = f"Python loop, {A.shape[1]} unknowns"
    return [name, f"{fast:.0f}", "OSQP", f"{slow:.0f}", times(slow / fast)]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short loops")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, steps = np.random.default_rng(options.seed), 10 if options.quick else 200
    scanned = closed_loop(rng, steps)
    print_header("µs a step", "jaxcone", "Fastest peer", "Its time", "Speed")
    for sizes in ((4, 2, 10), (12, 4, 20)):
        print_row(*python_loop(rng, steps, *sizes))
    print()
    print_header("µs a step", "With `setup` and `start`", "From cold")
    print_row("mpc_small in `scan`", *scanned)


if __name__ == "__main__":
    main()
