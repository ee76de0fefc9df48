"""Whether a status, an answer or a gradient changes when the objective, the rows and the unknowns get other units.

Run as `python -m experiments.benchmarks.units`. Each program is solved in its own units in float64, and again with
every scale drawn from 16 decades, or from 4 in float32.
"""

import argparse
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.measuring import print_header, print_row
from experiments.benchmarks.planted import planted
from jaxcone.interop.clarabel import to_clarabel

_STATUSES = {
    "Solved": jc.Status.SOLVED,
    "PrimalInfeasible": jc.Status.INFEASIBLE,
    "DualInfeasible": jc.Status.UNBOUNDED,
}


def _application(name: str, rng: Generator, size: int, **options: int) -> jc.Program:
    """A batch that shares nothing, so that each instance can have its own units."""
    program, axes = APPLICATIONS[name](rng, size, **options).program(dense=name == "safety_filter")
    return jax.device_get(jax.vmap(lambda one: one, (axes,))(program))


FAMILIES: dict[str, Callable[[Generator, int], jc.Program]] = {
    "Six cones, quadratic": lambda rng, size: planted(rng, size)[0],
    "Six cones, linear": lambda rng, size: planted(rng, size, curved=False)[0],
    "Six cones, a fifth with certificates": lambda rng, size: planted(rng, size, scaled=False)[0],
    "safety_filter": partial(_application, "safety_filter"),
    "mpc_small": partial(_application, "mpc_small"),
    "portfolio": partial(_application, "portfolio", assets=30, factors=3),
    "shortest_path": partial(_application, "shortest_path", side=5),
    "trend": partial(_application, "trend", length=30),
    "entropy": partial(_application, "entropy", outcomes=12),
    "logistic": partial(_application, "logistic", points=10, features=3),
}


def rescaled(rng: Generator, batch: jc.Program, decades: float) -> tuple[jc.Program, np.ndarray, np.ndarray]:
    """The batch in random units, what multiplies its x into the original's, and what multiplied its objective."""

    def draw(*shape: int) -> np.ndarray:
        return 10 ** rng.uniform(-decades / 2, decades / 2, shape)

    def scaled(matrix: Any, rows: np.ndarray) -> Any:
        if not isinstance(matrix, jc.Sparse):
            return matrix * rows[..., None] * np.expand_dims(columns, tuple(range(1, rows.ndim)))
        pattern, rows = matrix.pattern, rows.reshape(len(rows), -1)
        return jc.Sparse(pattern, matrix.values * rows[:, pattern.rows] * columns[:, pattern.columns])

    columns, cost, A, b = draw(*batch.c.shape), draw(len(batch.c), 1), {}, {}
    for key, cone in batch.cone.items():
        shape = batch.b[key].shape
        rows = np.broadcast_to(draw(*shape[: len(shape) - cone.axes], *[1] * cone.axes), shape)
        A[key], b[key] = scaled(batch.A[key], rows), batch.b[key] * rows
    P = None if batch.P is None else scaled(batch.P, cost * columns)
    return dataclasses.replace(batch, c=cost * columns * batch.c, A=A, b=b, P=P), columns, cost


@jax.jit
@jax.vmap
def solved(program: jc.Program, weights: jax.Array) -> tuple[jc.Solution, jax.Array, jax.Array]:
    """The result, the gradient of a weighted sum of x in c, and whether `diagnose` doubts it."""

    def loss(c: jax.Array) -> tuple[jax.Array, jc.Solution]:
        result = jc.solve(dataclasses.replace(program, c=c))
        return jnp.sum(weights * result.x), result

    gradient, result = jax.grad(loss, has_aux=True)(program.c)
    return result, gradient, jc.diagnose(program, result).doubtful


class Tally(NamedTuple):
    """Counts over a batch. `x` and `gradient` count the wrong ones under `SOLVED`, of programs that have only one."""

    count: int
    unsettled: int
    status: int
    x: int
    gradient: int
    steps: float
    rescaled_steps: float


def compare(rng: Generator, batch: jc.Program, dtype: Any) -> tuple[Tally, jc.Program]:
    """How the batch fares in other units and in `dtype`, and the batch in those units."""
    decades, agreement = (16, 1e-5) if dtype == np.float64 else (4, 1e-2)
    (other, columns, cost), weights = rescaled(rng, batch, decades), rng.normal(size=batch.c.shape)
    truth, slope, doubtful = jax.device_get(solved(batch, weights))
    found, gradient, _ = jax.device_get(solved(*jax.tree.map(dtype, (other, weights * columns))))

    def differ(ours: np.ndarray, theirs: np.ndarray) -> int:
        far = ~(np.abs(ours - theirs).max(1) <= agreement * (1 + np.abs(theirs).max(1)))
        return int(np.sum(far & found.ok & truth.ok & ~doubtful))

    settled, known = found.status <= jc.Status.UNBOUNDED, truth.status <= jc.Status.UNBOUNDED
    wrong = int(np.sum(settled & known & (found.status != truth.status)))
    errors = differ(found.x * columns, truth.x), differ(gradient * cost * columns, slope)
    return Tally(len(columns), int(np.sum(~settled)), wrong, *errors, truth.steps.mean(), found.steps.mean()), other


def by_clarabel(batch: jc.Program, count: int) -> np.ndarray:
    """Clarabel's statuses on the first `count` programs, in our numbers."""
    import clarabel

    options = clarabel.DefaultSettings()
    options.verbose = False
    programs = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(count))
    answers = [clarabel.DefaultSolver(*to_clarabel(program), options).solve() for program in programs]
    return np.array([_STATUSES.get(str(answer.status), jc.Status.INACCURATE) for answer in answers])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="twenty programs of the first family")
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of the families' names")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    size, sample = (20, 20) if options.quick else (2000, 200)
    names = [name for name in FAMILIES if name.startswith(tuple(options.only))]
    print_header(
        "Programs", "Count", "float64: not settled", "wrong", "float32: not settled", "wrong", "Clarabel fails"
    )
    for name in names[: 1 if options.quick else None]:
        rng = np.random.default_rng(options.seed)
        batch = FAMILIES[name](rng, size)
        (wide, other), (narrow, _) = compare(rng, batch, np.float64), compare(rng, batch, np.float32)
        failures = np.mean(by_clarabel(other, sample) != solved(batch, batch.c)[0].status[:sample])
        counts = [count for own in (wide, narrow) for count in (own.unsettled, own.status + own.x + own.gradient)]
        print_row(name, f"{size:,}", *counts, f"{failures:.0%}")


if __name__ == "__main__":
    main()
