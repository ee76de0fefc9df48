"""The default beside `InteriorPoint()` on awkward programs.

Run as `python -m experiments.benchmarks.reliability`.
"""

import argparse
from functools import partial

import jax
import numpy as np
from numpy.random import Generator

import jaxcone as jc
from experiments.benchmarks.measuring import best_time

SHARED = jc.Program(0, None, 0, None, None)
INTERIOR = partial(jc.solve, method=jc.methods.InteriorPoint())


def awkward(rng: Generator, size: int, n: int, m: int, *, shared: bool) -> jc.Program:
    """QPs with two equalities. Some have a singular P, repeated rows, a degenerate vertex, bad scales or no point."""
    count = 1 if shared else size

    def sometimes(*shape: int) -> np.ndarray:
        return rng.random(shape) < 0.25

    root, A = rng.normal(size=(count, n, n)), rng.normal(size=(count, m + 2, n))
    root[sometimes(count), :, n // 2 :] = 0
    A[:, 3] = -A[:, 2]
    for row, twin in (1, 0), (5, 4):
        A[:, row] = np.where(sometimes(count, 1), 2 * A[:, twin], A[:, row])
    A[sometimes(count), 2:, 0] = 0
    free = sometimes(count) & sometimes(count)
    A[free, :, -1], root[free, -1] = 0, 0
    slack = rng.random((size, m + 2)) * ~(sometimes(size, 1) & (rng.random((size, m + 2)) < 0.7))
    slack[:, :2], slack[:, 2] = (
        0,
        np.where(sometimes(size), -slack[:, 3] - 10 ** rng.uniform(-10, 0, size), slack[:, 2]),
    )
    b, c = (
        (A @ rng.normal(size=(size, n, 1)))[..., 0] + slack,
        rng.normal(size=(size, n)) * 10 ** rng.uniform(-1, 2, (size, 1)),
    )
    rows, columns = (10 ** (rng.uniform(-3, 3, (count, k)) * sometimes(count, 1)) for k in (m + 2, n))
    A, b, P = A * rows[..., None] * columns[:, None], b * rows, root @ root.mT * columns[..., None] * columns[:, None]
    A, P = (A[0], P[0]) if shared else (A, P)
    cone = (jc.Zero(), jc.Nonnegative())
    return jc.Program(c * columns, (A[..., :2, :], A[..., 2:, :]), (b[:, :2], b[:, 2:]), cone, P)


def disagreements(ours: jc.Solution, theirs: jc.Solution) -> np.ndarray:
    """The instances, those that the interior point settles, and those that the default leaves, differs on and gains."""
    proved, settled = (np.asarray(result.status) <= jc.Status.UNBOUNDED for result in (theirs, ours))
    other = proved & settled & np.asarray(ours.status != theirs.status)
    return np.array([len(proved), *map(np.sum, (proved, proved & ~settled, other, settled & ~proved))])


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the instances")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, rounds = np.random.default_rng(options.seed), 1 if options.quick else 50
    print("| Matrices | Unknowns | Instances | Settled | Lost | Other status | Gained | Time, half infeasible |")
    print("| --- " * 8 + "|")
    for n, m, shared, size in (6, 14, False, 1024), (20, 40, False, 512), (24, 72, True, 512):
        calls = [jax.jit(jax.vmap(call, (SHARED if shared else 0,))) for call in (jc.solve, INTERIOR)]
        batches = (awkward(rng, size, n, m, shared=shared) for _ in range(rounds))
        counts = sum(disagreements(*(call(batch) for call in calls)) for batch in batches)
        half = jax.device_put(half_infeasible(rng, size, n, m, shared=shared))
        ours, theirs = (best_time(partial(call, half), 5)[0] for call in calls)
        cells = " | ".join(f"{count:,}" for count in counts)
        print(f"| {'shared' if shared else 'differ'} | {n} | {cells} | {ours / theirs:.2f}× |", flush=True)


def half_infeasible(rng: Generator, size: int, n: int, m: int, *, shared: bool) -> jc.Program:
    """Well-scaled, strictly convex QPs of the same shapes, of which every other one has two rows that conflict."""
    stack = () if shared else (size,)
    root, A, b = rng.normal(size=(*stack, n, n)), rng.normal(size=(*stack, m + 2, n)), rng.random((size, m + 2))
    A[..., 3, :], b[:, :2], b[::2, 2] = -A[..., 2, :], 0, -2
    P, cone = root @ root.mT / n + 0.1 * np.eye(n), (jc.Zero(), jc.Nonnegative())
    return jc.Program(rng.normal(size=(size, n)), (A[..., :2, :], A[..., 2:, :]), (b[:, :2], b[:, 2:]), cone, P)


if __name__ == "__main__":
    main()
