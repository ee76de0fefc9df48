"""Learn the costs of a grid's edges from features, for the sake of the routes that they lead to.

A linear model cannot fit these costs. Least squares spends it on the large ones, and training through a smoothed
linear program spends it on those that change a route. Both are scored on unseen data by listing every route in NumPy.

    python -m experiments.training.shortest_path [--quick] [--seed 0]
"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from experiments.training.fitting import BATCH, fit

SIDE, FEATURES, DEGREE, NOISE, SMOOTHING = 5, 5, 6, 0.25, 0.03
NODES = list(itertools.product(range(SIDE), repeat=2))
EDGES = [(a, b) for a in NODES for b in ((a[0] + 1, a[1]), (a[0], a[1] + 1)) if b in NODES]
# Outflow less inflow at each node but the last, whose row follows from the others.
BALANCE = np.array([[(node == a) - (node == b) for a, b in EDGES] for node in NODES[:-1]], float)


def routes(node: tuple[int, int] = NODES[0]) -> np.ndarray:
    """Every route from `node` to the far corner, as a row with a 1 for each of its edges."""
    if node == NODES[-1]:
        return np.zeros((1, len(EDGES)))
    return np.concatenate([routes(b) + row for row, (a, b) in zip(np.eye(len(EDGES)), EDGES, strict=True) if a == node])


def sample(rng: np.random.Generator, effects: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal features with a constant appended, and costs that are a noisy power of a linear function of them."""
    features = rng.normal(size=(count, FEATURES))
    costs = ((features @ effects / np.sqrt(FEATURES) + 3) ** DEGREE + 1) / 3.5**DEGREE
    return np.column_stack([features, np.ones(count)]), costs * rng.uniform(1 - NOISE, 1 + NOISE, costs.shape)


def loss(weights: jax.Array, _: float, features: jax.Array, costs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The true cost of the smoothed route that the predicted costs choose."""
    predicted = features @ weights
    program = jc.Program(
        # At a fixed scale, the model cannot undo the smoothing by predicting ever larger costs.
        c=predicted / jnp.sqrt(jnp.mean(predicted**2)),
        cone={"balance": jc.Zero(), "flow": jc.Nonnegative()},
        A={"balance": BALANCE, "flow": -np.eye(len(EDGES))},
        b={"balance": np.eye(len(BALANCE))[0], "flow": np.zeros(len(EDGES))},
    )
    result = jc.solve(program, smoothing=SMOOTHING, tol=1e-6)
    return costs @ result.x, result.ok


def score(predicted: np.ndarray, costs: np.ndarray) -> str:
    """The regret (the extra cost as a share of the least), the share of best routes, and the error in the costs."""
    every = routes()
    lengths = costs @ every.T
    taken, best = lengths[np.arange(len(costs)), (predicted @ every.T).argmin(1)], lengths.min(1)
    error = np.sqrt(np.mean((predicted - costs) ** 2))
    return f"{taken.sum() / best.sum() - 1:.1%} | {np.mean(taken == best):.0%} | {error:.2f}"


def main(arguments: list[str] | None = None) -> None:
    """Fit both models and print their scores."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="40 steps in place of 400")
    parser.add_argument("--seed", type=int, default=0, help="of the data and of the batches")
    options = parser.parse_args(arguments)
    start, steps, rng = time.perf_counter(), 40 if options.quick else 400, np.random.default_rng(options.seed)
    effects = rng.integers(2, size=(FEATURES, len(EDGES)))
    seen, (features, costs) = sample(rng, effects, 1000), sample(rng, effects, 10_000)
    least_squares = np.linalg.lstsq(*seen)[0]
    with jax.enable_x64():
        trained, failures = fit(loss, jnp.asarray(least_squares), seen, steps=steps, rate=0.03, seed=options.seed)
    print("| Model | Regret | Best route taken | RMS error of the costs |\n| --- | --- | --- | --- |")
    for name, weights in (("Least squares", least_squares), ("Through the smoothed program", trained)):
        print(f"| {name} | {score(features @ np.asarray(weights), costs)} |")
    print(f"\n{failures} of {steps * BATCH:,} solves failed. {time.perf_counter() - start:.0f} s in all.")


if __name__ == "__main__":
    main()
