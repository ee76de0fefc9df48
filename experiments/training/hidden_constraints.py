"""Learn the constraints of a second-order cone program from noisy observations of its solutions.

Someone minimises cᵀx over an intersection of ellipsoids, and we see only c and x. The model is a program of the same
kind with ellipsoids to spare. It is scored on unseen costs, beside a neural network and the nearest observation.

    python -m experiments.training.hidden_constraints [--quick] [--seed 0]
"""

import argparse
import itertools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from experiments.training.fitting import BATCH, fit

UNKNOWNS, HIDDEN, LEARNED, OBSERVATIONS, NOISE = 4, 3, 6, 200, 0.01


def ellipsoids(rng: np.random.Generator, count: int, spread: float) -> dict[str, np.ndarray]:
    """Random parameters of constraints ‖Fx + g‖ ≤ 1, which are unit balls at a `spread` of 0."""
    F = np.eye(UNKNOWNS) + spread * rng.normal(size=(count, UNKNOWNS, UNKNOWNS))
    return {"F": F, "shift": spread * rng.normal(size=(count, UNKNOWNS))}


def offsets(params: Any) -> jax.Array:
    """Each g. Its norm is below 1, so the origin is inside and no step can make the program infeasible."""
    return params["shift"] / jnp.sqrt(1 + jnp.sum(params["shift"] ** 2, -1, keepdims=True))


def decide(params: Any, c: jax.Array, smoothing: Any = None) -> jc.Solution:
    """Minimise cᵀx with (1, Fx + g) in each of a stack of second-order cones."""
    A = -jnp.pad(params["F"], ((0, 0), (1, 0), (0, 0)))
    b = jnp.pad(offsets(params), ((0, 0), (1, 0)), constant_values=1)
    return jc.solve(jc.Program(c, A, b, jc.SecondOrder()), smoothing=smoothing)


def program_loss(params: Any, progress: float, c: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The squared error. Smoothing, which fades from 0.02 to 2e-5, gives slack constraints a gradient too."""
    result = decide(params, c, 0.02 * 1e-3**progress)
    return jnp.sum((result.x - x) ** 2), result.ok


def network(layers: Any, c: Any) -> jax.Array:
    """A multilayer perceptron from costs to solutions."""
    for weights, bias in layers[:-1]:
        c = jax.nn.gelu(c @ weights + bias)
    return c @ layers[-1][0] + layers[-1][1]


def network_loss(layers: Any, _: float, c: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The squared error, with no solve that could fail."""
    return jnp.sum((network(layers, c) - x) ** 2), jnp.array(True)


def score(predicted: Any, exact: np.ndarray, hidden: Any) -> str:
    """The distance to the true solutions, and by how much the predictions break the hidden constraints."""
    norms = np.linalg.norm(np.einsum("kij,nj->nki", hidden["F"], predicted) + np.asarray(offsets(hidden)), axis=-1)
    error = np.sqrt(np.mean(np.sum((predicted - exact) ** 2, -1)))
    return f"{error:.4f} | {max(norms.max() - 1, 0):.4f}"


@jax.enable_x64()
def main(arguments: list[str] | None = None) -> None:
    """Fit the models and print their scores."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="100 steps in place of 1,500")
    parser.add_argument("--seed", type=int, default=0, help="of the data, the first parameters and the batches")
    options = parser.parse_args(arguments)
    start, steps, rng = time.perf_counter(), 100 if options.quick else 1500, np.random.default_rng(options.seed)
    costs = rng.normal(size=(OBSERVATIONS + 2000, UNKNOWNS))
    costs /= np.linalg.norm(costs, axis=1, keepdims=True)
    decide_all = jax.jit(jax.vmap(decide, (None, 0)))

    def solutions(params: Any) -> np.ndarray:
        result = decide_all(params, costs)
        result.raise_if_failed()
        return np.asarray(result.x)

    hidden, first = ellipsoids(rng, HIDDEN, 0.4), ellipsoids(rng, LEARNED, 0.1)
    exact = solutions(hidden)
    seen = costs[:OBSERVATIONS], exact[:OBSERVATIONS] + NOISE * rng.normal(size=(OBSERVATIONS, UNKNOWNS))
    learned, failures = fit(program_loss, first, seen, steps=steps, rate=0.03, seed=options.seed)
    shapes = itertools.pairwise([UNKNOWNS, 64, 64, UNKNOWNS])
    layers = [(rng.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1])) for shape in shapes]
    layers, _ = fit(network_loss, layers, seen, steps=4 * steps, rate=0.01, seed=options.seed)
    predictions = {
        "The program before training": solutions(first),
        "Nearest observation": seen[1][(costs @ seen[0].T).argmax(1)],
        "Neural network": np.asarray(network(layers, costs)),
        "The learned program": solutions(learned),
    }
    print("| Model | RMS distance to the true solution | Worst violation |\n| --- | --- | --- |")
    for name, predicted in predictions.items():
        print(f"| {name} | {score(predicted[OBSERVATIONS:], exact[OBSERVATIONS:], hidden)} |")
    print(f"\n{failures} of {steps * BATCH:,} solves failed. {time.perf_counter() - start:.0f} s in all.")


if __name__ == "__main__":
    main()
