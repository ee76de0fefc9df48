"""`find_feasible` beside HiGHS, the cost of a first-order step, and the memory of large sparse and kernel problems.

python -m experiments.benchmarks.feasibility [--quick] [--only speed widths steps memory] [--seed 0]
"""

import argparse
import functools
import importlib.metadata
import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

import jaxcone as jc
from experiments.benchmarks.measuring import best_time, peak_bytes
from experiments.benchmarks.thin_systems import system, unit

jax.config.update("jax_enable_x64", True)


@functools.cache
def compiled(shape: tuple[int, int], method: Any = None) -> Callable[..., Any]:
    """The solver for one shape."""
    return jax.jit(lambda A: jc.find_feasible(A, method=method, max_steps=20_000)).lower(np.zeros(shape)).compile()


def highs(A: np.ndarray, method: str, limit: float) -> float:
    """The time that HiGHS takes on Ax ≥ 1, or infinity unless its x has Ax > 0."""
    (m, n), solver, matrix = A.shape, highspy.Highs(), scipy.sparse.csr_array(A)
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", limit)
    solver.setOptionValue("solver", method)
    solver.setOptionValue("run_crossover", "off")
    solver.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
    solver.addRows(m, np.ones(m), np.full(m, np.inf), matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    start = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - start
    return seconds if (A @ np.array(solver.getSolution().col_value) > 0).all() else np.inf


def speed(rng: np.random.Generator, quick: bool) -> list[float]:
    """Print the table, and return our speed over the faster of HiGHS's methods on each row."""
    print(
        "| Rows × unknowns | ρ | Margins | Steps | Default | Simplex | Interior point | Speed |\n" + "| --- " * 8 + "|"
    )
    ratios = []
    for m, n, rho in [(200, 20, 1e-6)] if quick else [(1000, 200, 1e-2), (1000, 200, 1e-6), (20_000, 100, 1e-3)]:
        for kind in "flat", "spread":
            A = system(rng, m, n, rho, kind)
            ours, result = best_time(functools.partial(compiled(A.shape), jnp.asarray(A)), 11)
            theirs = [highs(A, method, 30.0) for method in ("simplex", "ipm")]
            ratios.append(min(theirs) / ours if result.ok and (A @ np.asarray(result.x) > 0).all() else np.nan)
            peers = " | ".join(f"{seconds:.2f} s" if seconds < np.inf else "no point" for seconds in theirs)
            cells = f"{m} × {n} | {rho:g} | {kind} | {result.steps} | {ours * 1e3:.1f} ms | {peers}"
            print(f"| {cells} | {ratios[-1]:.0f}× |", flush=True)
    return ratios


def widths(rng: np.random.Generator, quick: bool) -> None:
    m, n = (200, 20) if quick else (1000, 200)
    methods = [None, jc.methods.SmoothPerceptron(), jc.methods.InteriorPoint(), jc.methods.ProjectionRescaling()]
    print(
        f"| {m} × {n}, spread | Default | SmoothPerceptron | InteriorPoint | ProjectionRescaling |\n"
        + "| --- " * 5
        + "|"
    )
    for rho in 1e-1, 1e-2, 1e-4, 1e-6, 1e-9, None:
        A = unit(rng.normal(size=(m, n))) if rho is None else system(rng, m, n, rho, "spread")
        cells = []
        for method in methods:
            seconds, result = best_time(functools.partial(compiled(A.shape, method), jnp.asarray(A)), 3)
            gave_up = result.status != (jc.Status.INFEASIBLE if rho is None else jc.Status.SOLVED)
            cells.append(f"{seconds * 1e3:.1f} ms" + (f", {jc.Status(int(result.status)).name}" if gave_up else ""))
        print(f"| {'infeasible' if rho is None else f'ρ = {rho:g}'} | {' | '.join(cells)} |", flush=True)


def steps(rng: np.random.Generator, quick: bool) -> None:
    """A step beside a bare loop of its own products: Ax alone for the methods that take one row, else Aᵀ(Ax)."""
    names = ["Perceptron", "NormalizedPerceptron", "VonNeumann", "SmoothPerceptron", "PerceptronVonNeumann"]
    print(f"| Step over its products | {' | '.join(names)} |\n" + "| --- " * 6 + "|")
    for m, n, count in [(200, 20, 200)] if quick else [(1000, 200, 500), (20_000, 100, 60)]:
        A, cells = jnp.asarray(system(rng, m, n, 1e-9, "spread")), []

        def loop(A: jax.Array, both: bool, count: int = count, n: int = n) -> jax.Array:
            return jax.lax.fori_loop(0, count, lambda _, x: x + 1e-9 * ((A @ x) @ A if both else (A @ x)[:n]), A[0])

        bare = jax.jit(loop, static_argnums=1)
        for index, name in enumerate(names):
            solve = functools.partial(jc.find_feasible, A, method=getattr(jc.methods, name)(), tol=0.0)
            start, _ = best_time(functools.partial(solve, max_steps=0), 6)
            whole, result = best_time(functools.partial(solve, max_steps=count), 6)
            step = (whole - start) / int(result.steps)
            products = best_time(functools.partial(bare, A, index > 2), 6)[0] / count
            cells.append(f"{step / products:.2f} ({step * 1e6:.0f} µs)")
        print(f"| {m} × {n} | {' | '.join(cells)} |", flush=True)


def sparse_problem(rng: np.random.Generator, quick: bool) -> tuple[str, Callable[[], Any], Callable[[Any], bool]]:
    """Ten normal entries in a row, moved along a hidden point until that clears each row by a tenth of its size."""
    m, n = (10**4, 10**2) if quick else (10**6, 10**4)
    columns = (rng.integers(n // 10, size=(m, 10)) + np.arange(10) * (n // 10)).astype(np.int32)
    values, hidden = unit(rng.normal(size=(m, 10))), rng.choice([-1.0, 1.0], n)[columns] / np.sqrt(10)
    along = np.sum(values * hidden, 1, keepdims=True)
    values += (np.abs(along) + 0.1 - along) * hidden
    A = scipy.sparse.csr_array((values.ravel(), columns.ravel(), np.arange(0, 10 * m + 1, 10)), shape=(m, n))
    matrix = sparse.BCOO.from_scipy_sparse(A)
    name = f"Sparse, {m} × {n} with {A.nnz} entries"
    return name, lambda: jc.find_feasible(matrix), lambda result: bool((A @ np.asarray(result.x) > 0).all())


def kernel_problem(rng: np.random.Generator, quick: bool) -> tuple[str, Callable[[], Any], Callable[[Any], bool]]:
    """A 4 × 4 chessboard, with no gap between its squares but a hundredth of their side."""
    count = 1000 if quick else 30_000
    squares = rng.integers(4, size=(count, 2))
    X, labels = squares + rng.uniform(0.005, 0.995, (count, 2)), squares.sum(1) % 2 == 1

    def check(result: Any) -> bool:
        c = np.asarray(result.coefficients)
        anchors, c = X[c != 0], c[c != 0]
        values = [np.exp(-2 * ((part[:, None] - anchors) ** 2).sum(-1)) @ c for part in np.array_split(X, 300)]
        return bool(((np.concatenate(values) > 0) == labels).all())

    return f"RBF, {count} points on a chessboard", lambda: jc.separate(X, labels, jc.kernels.RBF(2.0)), check


def measure(problem: Callable[..., Any], seed: int, quick: bool) -> None:
    name, solve, check = problem(np.random.default_rng(seed), quick)
    seconds, result = best_time(solve, 2)
    status = jc.Status(int(result.status)).name + ("" if check(result) else ", fails the check")
    print(f"| {name} | {status} | {result.steps} | {seconds:.1f} s | {peak_bytes() / 1e9:.2f} GB |", flush=True)


def memory(rng: np.random.Generator, quick: bool) -> None:
    """Each problem in a process of its own, whose peak includes the data, their generation and the compiler."""
    print("| Problem | Status | Steps | Time | Peak memory |\n" + "| --- " * 5 + "|", flush=True)
    for problem in sparse_problem, kernel_problem:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=(problem, rng.integers(99), quick))
        process.start()
        process.join()


def main() -> None:
    tables = {table.__name__: table for table in (memory, speed, widths, steps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables), help="the tables to print")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jaxcone", "jax", "highspy")))
    for name in arguments.only:
        print()
        tables[name](np.random.default_rng(arguments.seed), arguments.quick)


if __name__ == "__main__":
    main()
