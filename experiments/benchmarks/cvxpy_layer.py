"""Time a CVXPY layer, forward plus backward, beside the backends of cvxpylayers.

The batch is `socp30` of workloads.py, with every datum a parameter. The loss is a fixed linear function of x, and its
gradient is taken in all the parameters.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.measuring import best_time, print_header, print_row, times
from experiments.benchmarks.workloads import random_batch
from jaxcone.interop.cvxpy import layer


def model(batch: int, seed: int, norms: bool) -> tuple[cp.Problem, list[cp.Parameter], cp.Variable, list[np.ndarray]]:
    """The problem as a user writes it, with its parameters, its variable and a batch of values."""
    data = random_batch("socp30", seed, batch)
    cones = [tree["soc"][:, k] for k in range(data.b["soc"].shape[1]) for tree in (data.A, data.b)]
    values = [np.linalg.cholesky(data.P).mT, data.c, data.A["linear"], data.b["linear"], *cones]
    parameters = [cp.Parameter(value.shape[1:]) for value in values]
    F, c, A, b, *rest = parameters
    x = cp.Variable(c.size)
    slacks = [h - G @ x for G, h in zip(rest[::2], rest[1::2], strict=True)]
    constraints = [A @ x <= b, *(cp.norm(s[1:]) <= s[0] if norms else cp.SOC(s[0], s[1:]) for s in slacks)]
    return cp.Problem(cp.Minimize(cp.sum_squares(F @ x) / 2 + c @ x), constraints), parameters, x, values


def with_gradient(solve: Callable[..., Any], weights: np.ndarray) -> Callable[..., Any]:
    """A function of the values that gives the gradients of the loss, and x."""

    def loss(values: list[Any]) -> tuple[Any, Any]:
        x = solve(*values)
        return jnp.sum(x * weights), x

    return jax.grad(loss, has_aux=True)


def differences(ours: Any, theirs: Any) -> tuple[float, float]:
    """The largest difference in x, and the median over instances of the gradient's relative difference."""
    left, right = (np.hstack([np.reshape(g, (len(g), -1)) for g in output[0]]) for output in (ours, theirs))
    relative = np.linalg.norm(left - right, axis=1) / np.linalg.norm(left, axis=1)
    return float(np.abs(ours[1] - theirs[1]).max()), float(np.median(relative))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="16 instances in place of 256")
    parser.add_argument("--norms", action="store_true", help="write cones with cp.norm, which is slower for the peers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    from cvxpylayers.jax import CvxpyLayer

    batch = 16 if options.quick else 256
    problem, parameters, x, values = model(batch, options.seed, options.norms)
    values, weights = jax.device_put(values), np.random.default_rng(options.seed).standard_normal((batch, x.size))

    def solved(*values: Any) -> Any:
        result = ours(*values)
        return jnp.where(result.ok, result.variables[0], jnp.nan)

    def peer(solver: str, **settings: Any) -> Callable[..., Any]:
        theirs = CvxpyLayer(problem, parameters, [x], solver=solver, solver_args=settings)
        return with_gradient(lambda *values: theirs(*values)[0], weights)

    ours = layer(problem, parameters, [x])
    # diffcp cannot be jitted. Its default derivative, by LSQR, is slower here than the dense one.
    runners = {
        "jaxcone": jax.jit(with_gradient(jax.vmap(solved), weights)),
        "cvxpylayers, Moreau": jax.jit(peer("MOREAU")),
        "cvxpylayers, diffcp with SCS": peer("DIFFCP", eps=1e-8, mode="dense"),
        "cvxpylayers, diffcp with Clarabel": peer("DIFFCP", solve_method="Clarabel", mode="dense"),
    }
    print_header("Layer", "First call", "µs an instance", "Time over jaxcone's", "Median difference in the gradient")
    reference = None
    for name, runner in runners.items():
        first, _ = best_time(functools.partial(runner, values), 1)
        best, output = best_time(functools.partial(runner, values), options.repeats)
        reference = reference or (output, best)
        in_x, in_gradient = differences(reference[0], output)
        ratio, error = times(best / reference[1] if in_x < 1e-2 else np.nan), f"{in_gradient:.0e}" * (name != "jaxcone")
        print_row(name, f"{first:.1f} s", f"{best / batch * 1e6:,.0f}", ratio, error)


if __name__ == "__main__":
    main()
