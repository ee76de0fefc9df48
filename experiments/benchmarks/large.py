"""PDHG at a tolerance of 1e-4 on programs with random patterns, beside SCS and MPAX.

Run as `python -m experiments.benchmarks.large`. A time counts only if the solver's value matches the planted one.
"""

import argparse
import time
from functools import partial

import jax
import jax.numpy as jnp
import mpax
import numpy as np
import scs
from jax.experimental.sparse import BCOO

import jaxcone as jc
from experiments.benchmarks.large_workloads import WORKLOADS
from experiments.benchmarks.measuring import best_time, print_header, print_row, times
from jaxcone.interop.scs import to_scs

TOL = 1e-4
VALUE_AGREEMENT = 1e-2
SCS_SECONDS = 15


def by_jaxcone(program: jc.Program) -> tuple[float, float, float]:
    """The seconds of a compiled solve with its scaling, its value or NaN, and the seconds of the first call."""
    start = time.perf_counter()
    solver = jc.setup(program, method=jc.methods.PDHG(), tol=TOL)
    result = jax.block_until_ready(solver.solve())
    first = time.perf_counter() - start
    return best_time(solver.solve, 2, budget=2)[0], float(result.value) if result.ok else np.nan, first


def by_scs(program: jc.Program) -> tuple[float, float]:
    """The seconds and the value of its indirect solver. Its direct solver's factor fills in on a random pattern."""
    data, start = to_scs(program), time.perf_counter()
    options = {"eps_abs": TOL, "eps_rel": TOL, "max_iters": 10**9, "time_limit_secs": SCS_SECONDS}
    info = scs.SCS(*data, verbose=False, linear_solver=scs.LinearSolver("cpu_indirect"), **options).solve()["info"]
    return time.perf_counter() - start, info["pobj"] if info["status_val"] == 1 else np.nan


def by_mpax(program: jc.Program) -> tuple[float, float]:
    """The seconds, once compiled, and the value. An LP goes to its Halpern method, and a QP to its averaged one."""
    A, n = BCOO.from_scipy_sparse(program.A[0]), len(program.c)
    none, far = (BCOO.fromdense(jnp.zeros((0, n))), jnp.zeros(0)), jnp.full(n, jnp.inf)
    if program.P is None:
        data, solver = mpax.create_lp(program.c, A, program.b[0], *none, jnp.zeros(n), far), mpax.r2HPDHG
    else:
        P = BCOO.from_scipy_sparse(program.P)
        data, solver = mpax.create_qp(P, program.c, *none, -A, -program.b[0], -far, far), mpax.raPDHG
    run = partial(jax.jit(solver(eps_abs=TOL, eps_rel=TOL).optimize).lower(data).compile(), data)
    seconds, found = best_time(run, 2, budget=2)
    x = np.asarray(found.primal_solution)
    value = program.c @ x + (0 if program.P is None else x @ program.P @ x / 2)
    return seconds, value if found.termination_status == mpax.utils.TerminationStatus.OPTIMAL else np.nan


def measure(name: str, nonzeros: int) -> list[str]:
    """One line of the table."""
    program, planted = WORKLOADS[name](np.random.default_rng(0), nonzeros)

    def is_right(value: float) -> bool:
        return abs(value / planted - 1) <= VALUE_AGREEMENT

    ours, value, first = by_jaxcone(program)
    runs = {"SCS": by_scs(program)} | ({} if name == "Second-order" else {"MPAX": by_mpax(program)})
    finished = [(seconds, peer) for peer, (seconds, theirs) in runs.items() if is_right(theirs)]
    cells = ["none finished", "", "" if is_right(value) else times(np.nan)]
    if finished:
        seconds, peer = min(finished)
        cells = [peer, f"{seconds:.2f} s", times(seconds / ours if is_right(value) else np.nan)]
    return [f"{name}, {nonzeros:,} nonzeros", f"{ours:.2f} s", *cells, f"{first:.0f} s"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small LP")
    parser.add_argument("--nonzeros", type=int, default=1_000_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_header("Program", "jaxcone", "Fastest peer", "Its time", "Speed", "First call")
    for name in ["LP"] if options.quick else WORKLOADS:
        print_row(*measure(name, 5000 if options.quick else options.nonzeros))


if __name__ == "__main__":
    main()
