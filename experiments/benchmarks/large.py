"""PDHG at 1e-4 on programs too large to factorise, beside SCS and MPAX, and on a picture and on Netlib's files.

Run as `python -m experiments.benchmarks.large`. Each solve has a process of its own, and a time limit.
"""

import argparse
import csv
import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxcone as jc
from experiments.benchmarks.large_workloads import WORKLOADS, denoised, noisy_picture
from experiments.benchmarks.measuring import best_time, peak_bytes
from experiments.benchmarks.verdicts import CERTIFICATE_TOLERANCE, Record, infeasibility_error
from jaxcone.conic.standard_form import StandardForm
from jaxcone.interop.scs import solution_from_scs, to_scs

TOL = 1e-4
VALUE_AGREEMENT = 1e-3


def _record(result: jc.Solution) -> Record:
    return {"status": jc.Status(int(result.status)).name, "value": float(result.value), "steps": int(result.steps)}


def by_jaxcone(program: jc.Program) -> Record:
    """The whole solve with its scaling, once compiled, and then a step and its two products alone."""
    start, method = time.perf_counter(), jc.methods.PDHG()
    solver = jc.setup(program, method=method, tol=TOL)
    result = jax.block_until_ready(solver.solve())
    record = _record(result) | {"first": time.perf_counter() - start, "bytes": peak_bytes()}
    problem = StandardForm.of(solver.program, jnp.asarray(TOL)).problem
    state = jax.jit(method.init)(problem)

    def products(problem: Any, x: jax.Array) -> jax.Array:
        return (problem.A.adjoint(problem.A.apply(x)) + problem.curvature(x)) / 100

    def repeated(step: Any, first: Any) -> Any:
        run = jax.jit(lambda problem, first: jax.lax.fori_loop(0, 20, lambda _, now: step(problem, now), first))
        return partial(run, problem, first)

    runs = repeated(method.step, state), repeated(products, problem.c)
    step, alone = np.min([[best_time(run, 1)[0] for run in runs] for _ in range(4)], 0) / 20
    return record | {"seconds": best_time(solver.solve, 2, budget=5)[0], "step": step, "products": alone}


def by_scs(kind: str, program: jc.Program) -> Record:
    import scs

    data, start = to_scs(program), time.perf_counter()
    options = {"eps_abs": TOL, "eps_rel": TOL, "max_iters": 10**9, "linear_solver": scs.LinearSolver(kind)}
    found = scs.SCS(*data, verbose=False, **options).solve()
    status = {1: "SOLVED", -2: "INFEASIBLE"}.get(found["info"]["status_val"], found["info"]["status"])
    record = {
        "status": status,
        "value": found["info"]["pobj"] + (program.offset or 0),
        "seconds": time.perf_counter() - start,
    }
    if status == "INFEASIBLE":
        record["certificate"] = float(infeasibility_error(program, solution_from_scs(found, program).y))
    return record


def by_mpax(program: jc.Program) -> Record:
    """Its Halpern method on the LP, with the bounds as bounds, and its averaged one on the QP. Once compiled."""
    import mpax

    A, n = BCOO.from_scipy_sparse(program.A[0]), len(program.c)
    none, far = (BCOO.fromdense(jnp.zeros((0, n))), jnp.zeros(0)), jnp.full(n, jnp.inf)
    if program.P is None:
        data, solver = mpax.create_lp(program.c, A, program.b[0], *none, jnp.zeros(n), far), mpax.r2HPDHG
    else:
        P = BCOO.from_scipy_sparse(program.P)
        data, solver = mpax.create_qp(P, program.c, *none, -A, -program.b[0], -far, far), mpax.raPDHG
    run = partial(jax.jit(solver(eps_abs=TOL, eps_rel=TOL).optimize), data)
    seconds, found = best_time(run, 2)
    x = np.asarray(found.primal_solution)
    value = program.c @ x + (0 if program.P is None else x @ program.P @ x / 2)
    solved = found.termination_status == mpax.utils.TerminationStatus.OPTIMAL
    return {"status": "SOLVED" if solved else "unsolved", "value": float(value), "seconds": seconds}


def by_jaxcone_once(program: jc.Program) -> Record:
    run = jax.jit(partial(jc.solve, method=jc.methods.PDHG(), tol=TOL)).lower(program).compile()
    seconds, result = best_time(lambda: jax.device_get(run(program)), 1)
    proof = (
        {"certificate": float(infeasibility_error(program, result.y))} if result.status == jc.Status.INFEASIBLE else {}
    )
    return _record(result) | proof | {"seconds": seconds}


SOLVERS = {
    "jaxcone": by_jaxcone,
    "SCS, indirect": partial(by_scs, "cpu_indirect"),
    "SCS, direct": partial(by_scs, "qdldl"),
    "MPAX": by_mpax,
    "jaxcone, compiled": by_jaxcone_once,
}


def work(solver: str, name: str, nonzeros: str) -> Record:
    """One solve, of a workload or of a file."""
    if name not in WORKLOADS:
        return SOLVERS[solver](jc.io.read(name, sparse=True))
    program, value = WORKLOADS[name](np.random.default_rng(0), int(nonzeros))
    record = SOLVERS[solver](program)
    return record | {"error": abs(record["value"] / value - 1)}


def apart(limit: float, *job: Any) -> Record:
    command = [sys.executable, "-m", __spec__.name, "--worker", *map(str, job)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit, check=False)
    except subprocess.TimeoutExpired:
        return {"status": f"over {limit:g} s"}
    return (
        {"status": f"failed: {done.stderr.strip()[-200:]}"}
        if done.returncode
        else json.loads(done.stdout.splitlines()[-1])
    )


def _cell(record: Record) -> str:
    return f"{record['seconds']:.1f} s ({record['error']:.0e})" if record["status"] == "SOLVED" else record["status"]


def race(nonzeros: int, limit: float) -> None:
    solvers = list(SOLVERS)[:4]
    print(
        f"| Time (error of the value) | {' | '.join(solvers)} | Steps | A step over its products | First call |\n"
        + "| --- " * 8
        + "|"
    )
    for name in WORKLOADS:
        ours, *others = (
            {"status": ""}
            if (solver, name) == ("MPAX", "Second-order")
            else apart(limit * (1 if "SCS" in solver else 4), solver, name, nonzeros)
            for solver in solvers
        )
        cells = [
            *map(_cell, (ours, *others)),
            f"{ours['steps']:,}",
            f"{ours['step'] / ours['products']:.2f}×",
            f"{ours['first']:.0f} s",
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def growth(nonzeros: int) -> None:
    print("\n| LP's nonzeros | Time | A step | First call | Peak memory |\n" + "| --- " * 5 + "|")
    for size in (nonzeros, 10 * nonzeros):
        own = apart(900, "jaxcone", "LP", size)
        print(
            f"| {size:,} | {_cell(own)} | {1e3 * own['step']:.1f} ms | {own['first']:.0f} s "
            f"| {own['bytes'] / 1e9:.1f} GB |",
            flush=True,
        )


def picture(side: int) -> None:
    noisy = noisy_picture(np.random.default_rng(0), side)

    def loss(weight: jax.Array) -> tuple[jax.Array, jc.Solution]:
        result = denoised(noisy, weight, tol=TOL)
        return jnp.sum(result.x[: noisy.size] ** 2), result

    seconds, (slope, result) = best_time(partial(jax.jit(jax.grad(loss, has_aux=True)), 0.1), 1)
    value = jax.jit(loss)
    difference = (value(0.101)[0] - value(0.099)[0]) / 2e-3
    print(f"\n{side} × {side} picture: {_record(result)}, {seconds:.0f} s with compiling and the gradient.")
    print(f"The gradient is {slope:.6g}, and central differences give {difference:.6g}.", flush=True)


def _verdict(record: Record, row: Record, limit: float) -> str:
    if record.get("seconds", 0) > limit:
        return "missed"
    if record["status"] == "INFEASIBLE":
        return (
            "solved"
            if row["expected_status"] != "optimal" and record["certificate"] <= CERTIFICATE_TOLERANCE
            else "wrong"
        )
    if record["status"] != "SOLVED":
        return "missed"
    if row["expected_status"] != "optimal":
        return "feasible within tol"
    expected = float(row["expected_value"])
    return "solved" if abs(record["value"] - expected) <= VALUE_AGREEMENT * (1 + abs(expected)) else "off"


def netlib(folder: Path, limit: float) -> None:
    with open(folder / "index.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for solver in ("jaxcone, compiled", "SCS, direct"):
        verdicts = {
            row["name"]: _verdict(apart(limit + 40, solver, folder / row["file"], 0), row, limit) for row in rows
        }
        others = {name: verdict for name, verdict in verdicts.items() if verdict != "solved"}
        print(f"\n{solver}: {len(rows) - len(others)} of {len(rows)}. {others}", flush=True)


def main() -> None:
    """Print the tables."""
    parser, parts = argparse.ArgumentParser(description=__doc__), ("race", "growth", "picture")
    parser.add_argument("--quick", action="store_true", help="a hundredth of the sizes")
    parser.add_argument("--only", nargs="*", choices=parts, default=parts)
    parser.add_argument("--netlib", type=Path, metavar="FOLDER", help="also solve the files in its index.csv")
    parser.add_argument("--time-limit", type=float, default=30, metavar="SECONDS", help="for SCS, and for a file (30)")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.worker:
        print(json.dumps(work(*options.worker)))
        return
    nonzeros, side = (10**4, 51) if options.quick else (10**6, 512)
    runs = {
        "race": partial(race, nonzeros, options.time_limit),
        "growth": partial(growth, nonzeros),
        "picture": partial(picture, side),
    }
    for part in options.only:
        runs[part]()
    if options.netlib:
        netlib(options.netlib, options.time_limit)


if __name__ == "__main__":
    main()
