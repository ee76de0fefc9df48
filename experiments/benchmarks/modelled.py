"""The application workloads written as JAX functions, beside their hand-built matrices, and then `convex_forms.py`.

Run as `python -m experiments.benchmarks.modelled`. Both forms get the same data, and must give the same answers.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.applications import DENSE
from experiments.benchmarks.convex_forms import WORKLOADS
from experiments.benchmarks.flat_batch import FlatBatch
from experiments.benchmarks.measuring import best_time, print_header, print_row
from experiments.benchmarks.race import compiled


class Model(NamedTuple):
    """The arguments of `jc.formulate`."""

    objective: Callable[[Any], Array]
    constraints: Callable[[Any], Any]
    like: Any
    maximize: bool = False

    def solve(self, **options: Any) -> jc.Solution:
        optimize = jc.maximize if self.maximize else jc.minimize
        return optimize(self.objective, self.constraints, like=self.like, **options)


def safety_filter(wish: Array, barriers: Array, room: Array) -> Model:
    def cost(z: Any) -> Array:
        u, slack = z
        return ((u - wish) ** 2).sum() / 2 + 50 * slack**2 + 10 * slack

    def constraints(z: Any) -> Any:
        u, slack = z
        return [jc.at_most(barriers @ u, room + slack), jc.at_most(u, 1), jc.at_least(u, -1), jc.at_least(slack, 0)]

    return Model(cost, constraints, like=(wish, 0.0))


def control(start: Array, F: Array, G: Array, weights: Array) -> Model:
    def cost(z: Any) -> Array:
        x, u = z
        return (weights * x**2).sum() / 2 + 0.05 * (u**2).sum()

    def constraints(z: Any) -> Any:
        x, u = z
        before = jnp.vstack([start, x[:-1]])
        limits = [jc.at_most(x, 8), jc.at_most(u, 0.3), jc.at_least(x, -8), jc.at_least(u, -0.3)]
        return [jc.equal(x, before @ F.T + u @ G.T), *limits]

    return Model(cost, constraints, like=(weights, jnp.zeros((len(weights), G.shape[1]))))


def portfolio(returns: Array, exposures: np.ndarray, variances: np.ndarray) -> Model:
    def utility(z: Any) -> Array:
        shares, factors = z
        return returns @ shares - variances @ shares**2 - factors @ factors

    def constraints(z: Any) -> Any:
        shares, factors = z
        return [jc.equal(exposures @ shares, factors), jc.equal(shares.sum(), 1), jc.at_least(shares, 0)]

    return Model(utility, constraints, like=(returns, jnp.zeros(len(exposures))), maximize=True)


def shortest_path(down: Array, across: Array) -> Model:
    supply = np.zeros((len(across), len(across)))
    supply[0, 0], supply[-1, -1] = 1, -1

    def constraints(flows: Any) -> Any:
        out = sum(jnp.diff(flow, axis=axis, prepend=0, append=0) for axis, flow in enumerate(flows))
        return [jc.equal(out, supply), [jc.at_least(flow, 0) for flow in flows]]

    return Model(lambda flows: jnp.vdot(down, flows[0]) + jnp.vdot(across, flows[1]), constraints, like=(down, across))


def landing(start: Array, F: np.ndarray, G: np.ndarray, horizon: int) -> Model:
    def cost(z: Any) -> Array:
        x, u = z
        return 0.05 * (x**2).sum() + 0.5 * (u**2).sum()

    def constraints(z: Any) -> Any:
        x, u = z
        moved = jnp.vstack([start, x[:-1]]) @ F.T + (u - np.array([[0, 0, 1]])) @ G.T
        return [jc.equal(x, moved), jc.equal(x[-1], 0), jc.norm_at_most(u, 1.6)]

    return Model(cost, constraints, like=(jnp.zeros((horizon, 6)), jnp.zeros((horizon, 3))))


def qp_layer(c: Array, P: np.ndarray, A: np.ndarray, b: np.ndarray) -> Model:
    return Model(lambda z: z @ P @ z / 2 + c @ z, lambda z: jc.at_most(A @ z, b), like=c)


class Modelled(NamedTuple):
    """A function of one instance's own data, and those data for the batch."""

    model: Callable[..., Model]
    data: tuple[np.ndarray, ...]

    def solve(self, *own: Array) -> jc.Solution:
        return self.model(*own).solve()


def modelled(name: str, batch: FlatBatch) -> Modelled:
    """Read the data of a workload back from its matrices."""
    A, P, c, b, count = batch.A.dense(), batch.P.dense(), batch.c, batch.b, batch.equalities
    if name == "safety_filter":
        return Modelled(safety_filter, (-c[:, :3], A[:, :6, :3], b[:, :6]))
    if name == "portfolio":
        n = c.shape[1] - count + 1
        return Modelled(lambda returns: portfolio(returns, A[: count - 1, :n], np.diag(P)[:n] / 2), (-c[:, :n],))
    if name == "shortest_path":
        side, (down, across) = round(count**0.5), np.split(c, 2, 1)
        return Modelled(shortest_path, (down.reshape(-1, side - 1, side), across.reshape(-1, side, side - 1)))
    if name == "qp_layer":
        return Modelled(lambda c: qp_layer(c, P, A, b[0]), (c,))
    d, k = {"mpc_small": (4, 2), "mpc_large": (12, 4), "landing": (6, 3)}[name]
    horizon = c.shape[1] // (d + k)
    F, G = -A[..., d : 2 * d, :d], -A[..., :d, horizon * d : horizon * d + k]
    start = np.linalg.solve(F, (b[:, :d] - b[:, d : 2 * d])[..., None])[..., 0]
    if name == "landing":
        return Modelled(lambda start: landing(start, F, G, horizon), (start,))
    weights = np.diag(P)[: horizon * d].reshape(horizon, d)
    if F.ndim == 2:
        return Modelled(lambda start: control(start, F, G, weights), (start,))
    return Modelled(lambda *own: control(*own, weights), (start, F, G))


NAMES = tuple(APPLICATIONS)[:7]


def flat(x: Any) -> np.ndarray:
    """The unknowns of a batch, in the order of the hand-built form."""
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(x)])


def compare(name: str, by_hand: Callable[[], jc.Solution], written: Callable[[], jc.Solution]) -> None:
    """Print the row of two forms of one batch. They take turns, so that a slow spell falls on both."""
    first, second = by_hand(), written()
    seconds = np.min([[best_time(run, 3)[0] for run in (by_hand, written)] for _ in range(30)], 0)
    x, micros = flat(second.x), 1e6 * seconds / len(first.status)
    agree = first.ok.all() and second.ok.all() and np.abs(x - flat(first.x)[:, : x.shape[1]]).max() < 1e-3
    print_row(name, *(f"{time:.1f}" for time in micros), f"{seconds[0] / seconds[1]:.0%}" if agree else "FAILED")


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="sixteen instances of each")
    parser.add_argument("--only", nargs="+", choices=(*NAMES, *WORKLOADS), default=(*NAMES, *WORKLOADS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_header("µs an instance", "As matrices", "As functions", "Share of the speed")
    for name in (name for name in options.only if name in NAMES):
        batch = APPLICATIONS[name](np.random.default_rng(0), **({"size": 16} if options.quick else {}))
        (program, axes), written = batch.program(dense=name in DENSE), modelled(name, batch)
        compare(name, compiled(jc.solve, program, in_axes=(axes,)), compiled(written.solve, *written.data))
    print()
    print_header("µs an instance", "Epigraphs by hand", "Convex functions", "Share of the speed")
    for name in (name for name in options.only if name in WORKLOADS):
        model, by_hand, data = WORKLOADS[name](np.random.default_rng(0), 16 if options.quick else 256)
        compare(name, compiled(by_hand, *data), compiled(model, *data))


if __name__ == "__main__":
    main()
