"""Warm starts in a closed loop of control, and what a gradient costs when a batch shares its matrices.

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
from experiments.benchmarks.application_workloads import control, qp_layer
from experiments.benchmarks.measuring import best_time

STATES = 4


def side_by_side(*runs: Callable[[], Any]) -> tuple[np.ndarray, list[Any]]:
    """Each one's best time, taken in turns after a first call, and its result."""
    results = [run() for run in runs]
    return np.min([[best_time(run, 3)[0] for run in runs] for _ in range(5)], 0), results


def closed_loop(rng: np.random.Generator, steps: int) -> str:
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
    times, (ours, theirs) = side_by_side(*(lambda f=jax.jit(f): f(*arguments) for f in (warm, cold)))  # noqa: B008
    assert ours[1].all() and np.allclose(ours[0], theirs[0], atol=1e-3)
    fast, slow = 1e6 * times / steps
    return f"| Closed loop | {fast:.0f} µs a step with `setup` | {slow:.0f} µs cold | {slow / fast:.1f}× as fast |"


def python_loop(rng: np.random.Generator, steps: int, states: int, controls: int, horizon: int) -> str:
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

    solve = jax.jit(lambda state, last: modelled.control(state, F, G, weights, last))
    last = modelled.control(first, F, G, weights)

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

    times, paths = side_by_side(lambda: run(ours), lambda: run(theirs))
    assert np.allclose(*paths, atol=1e-3)
    fast, slow = 1e6 * times / steps
    name = f"Python loop, {A.shape[1]} unknowns"
    return f"| {name} | {fast:.0f} µs a step | {slow:.0f} µs by OSQP | {slow / fast:.1f}× as fast |"


def layer_gradient(rng: np.random.Generator, size: int) -> str:
    """The loss is on x, and the gradient is in all the data."""
    program, axes = qp_layer(rng, size).program(dense=True)

    def loss(program: jc.Program) -> jax.Array:
        return jnp.sum(jax.vmap(jc.solve, (axes,))(program).x ** 2)

    def verified(program: jc.Program) -> Any:
        return jax.vmap(jc.solve, (axes,))(program)

    program, calls = jax.device_put(program), map(jax.jit, (jax.value_and_grad(loss), verified))
    both, alone = 1e6 * side_by_side(*(lambda f=f: f(program) for f in calls))[0] / size
    return f"| qp_layer | {both:.0f} µs with the gradient | {alone:.0f} µs without | {both / alone:.1f}× the time |"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short loop and a small batch")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(options.seed)
    print("| Case | Time | Beside | Ratio |\n" + "| --- " * 4 + "|")
    print(closed_loop(rng, 10 if options.quick else 200), flush=True)
    for sizes in ((4, 2, 10), (12, 4, 20)):
        print(python_loop(rng, 10 if options.quick else 200, *sizes), flush=True)
    print(layer_gradient(rng, 32 if options.quick else 512))


if __name__ == "__main__":
    main()
