"""`find_feasible` beside HiGHS.

Run as `python -m experiments.benchmarks.feasibility`.
"""

import argparse
import functools
import time

import highspy
import jax
import numpy as np
import scipy.sparse

import jaxcone as jc
from experiments.benchmarks.measuring import best_time, print_header, print_row, times
from experiments.benchmarks.thin_systems import system

SYSTEMS = [(1000, 200, 1e-2), (1000, 200, 1e-6), (20_000, 100, 1e-3)]
"""The rows, the unknowns and the margin."""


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


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small size")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng, solve = np.random.default_rng(options.seed), jax.jit(jc.find_feasible)
    print_header("System", "jaxcone", "Fastest peer", "Its time", "Speed")
    for m, n, rho in [(200, 20, 1e-6)] if options.quick else SYSTEMS:
        for kind in "flat", "spread":
            A = system(rng, m, n, rho, kind)
            ours, result = best_time(functools.partial(solve, jax.device_put(A)), 11)
            theirs = min(highs(A, method, 10.0) for method in ("simplex", "ipm"))
            speed = theirs / ours if result.ok and (A @ np.asarray(result.x) > 0).all() else np.nan
            name = f"{m} × {n}, ρ = {rho:g}, {kind}"
            print_row(name, f"{1e3 * ours:.1f} ms", "HiGHS", f"{1e3 * theirs:,.0f} ms", times(speed))


if __name__ == "__main__":
    main()
