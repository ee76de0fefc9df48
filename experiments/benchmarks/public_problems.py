"""Solve folders of public problem files with jaxcone and with Clarabel, and judge both by the folder's index.csv.

    python experiments/benchmarks/public_problems.py DATA/netlib DATA/maros DATA/sdplib

Both solvers get the program that `jaxcone.io.read` returns, their default settings and a process of their own. The
verdict on a file is one of:

    solved   SOLVED with a value right to 1e-6 or to the last published digit, or a certificate that holds in NumPy
    almost   the same answer, but the solver called it inaccurate, almost solved or out of steps
    miss     no answer: stopped short, out of time, out of memory, or a crash
    off      the right status, but a value that is right only to 1e-4, or a certificate that does not hold
    wrong    a status that is not true of the problem, or SOLVED with another value
    refused  the reader refused the file
"""

import argparse
import csv
import decimal
import fnmatch
import importlib.metadata
import json
import math
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

SOLVERS = ("jaxcone", "clarabel")
VERDICTS = ("solved", "almost", "miss", "off", "wrong", "refused")
VALUE_TOLERANCE = 1e-6
CERTIFICATE_TOLERANCE = 1e-6
CLARABEL_STATUSES = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
Record = dict[str, Any]


def outside(cone: Any, leaf: np.ndarray, *, dual: bool) -> float:
    """How far one leaf is outside its cone, or outside the dual cone."""
    kind = type(cone).__name__
    if kind == "Zero":
        return 0.0 if dual else float(np.abs(leaf).max())
    if kind == "SecondOrder":
        leaf = leaf[..., 0] - np.linalg.norm(leaf[..., 1:], axis=-1)
    elif kind == "PSD":
        leaf = np.linalg.eigvalsh(leaf)
    return max(0.0, -float(leaf.min()))


def infeasibility_error(program: Any, y: dict[str, np.ndarray]) -> float:
    """The largest violation of Aᵀy = 0 and of y's cone, at bᵀy = −1. A sum counts against 1 plus its terms."""
    scale = -sum(np.vdot(program.b[key], y[key]) for key in y)
    if not 0 < scale < math.inf:
        return math.inf
    residual = sum(np.tensordot(y[key], program.A[key], y[key].ndim) for key in y)
    terms = sum(np.tensordot(np.abs(y[key]), np.abs(program.A[key]), y[key].ndim) for key in y)
    distance = max(outside(program.cone[key], y[key], dual=True) for key in y)
    return max((np.abs(residual) / (scale + terms)).max(), distance / scale)


def unboundedness_error(program: Any, x: np.ndarray) -> float:
    """The largest violation of Px = 0 and of −Ax being in the cone, once x is scaled to improve the objective by 1."""
    scale = program.c @ x * (1 if program.maximize else -1)
    if not 0 < scale < math.inf:
        return math.inf
    curvature = 0.0 if program.P is None else np.abs(program.P @ x).max()
    return (
        max([curvature, *(outside(cone, -program.A[key] @ x, dual=False) for key, cone in program.cone.items())])
        / scale
    )


def run_jaxcone(program: Any) -> tuple[Record, Any]:
    import jax

    import jaxcone as jc

    result = jax.tree.map(np.asarray, jc.solve(program))
    return {
        "status": jc.Status(int(result.status)).name,
        "value": float(result.value),
        "steps": int(result.steps),
    }, result


def run_clarabel(program: Any) -> tuple[Record, Any]:
    import clarabel

    from jaxcone.interop.clarabel import solution_from_clarabel, to_clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(*to_clarabel(program), settings).solve()
    value = (-1 if program.maximize else 1) * solution.obj_val + (0 if program.offset is None else program.offset)
    status = CLARABEL_STATUSES.get(str(solution.status), str(solution.status))
    record = {"status": status, "value": float(value), "steps": solution.iterations}
    return record, solution_from_clarabel(solution, program)


def solve_file(solver: str, path: Path) -> Record:
    """Solve in this process. The time includes conversion and compilation, but not reading."""
    import jax

    import jaxcone.io

    jax.config.update("jax_enable_x64", True)
    try:
        program = jaxcone.io.read(path)
    except ValueError as error:
        return {"status": "refused", "detail": str(error).removeprefix(str(path)).lstrip(",: ")}
    start = time.perf_counter()
    record, point = (run_jaxcone if solver == "jaxcone" else run_clarabel)(program)
    record["seconds"] = time.perf_counter() - start
    if record["status"] in ("INFEASIBLE", "AlmostPrimalInfeasible"):
        record["certificate_error"] = float(infeasibility_error(program, point.y))
    elif record["status"] in ("UNBOUNDED", "AlmostDualInfeasible"):
        record["certificate_error"] = float(unboundedness_error(program, point.x))
    return record


def stop_above(gibibytes: float) -> None:
    """End this process once it holds too much memory. A cap on address space would count JAX's unused reserves."""
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    while resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit < gibibytes * 2**30:
        time.sleep(0.1)
    print(json.dumps({"status": "memory limit"}), flush=True)
    os._exit(0)


def solve_in_subprocess(solver: str, path: Path, options: argparse.Namespace) -> Record:
    command = [sys.executable, __file__, str(path), "--worker", "--solver", solver, "--memory", str(options.memory)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=options.time_limit, check=False)
    except subprocess.TimeoutExpired:
        return {"status": "time limit", "seconds": options.time_limit}
    if done.returncode:
        return {"status": "crash", "detail": (done.stderr.strip().splitlines() or [f"exit {done.returncode}"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def tolerance(row: Record) -> float:
    """1e-6 of the value, or of an objective constant that it cancels, or else the last published digit."""
    listed = row["expected_value"]
    digit = float(row.get("last_digit_unit") or 0)
    size = max(1.0, abs(float(listed)), abs(float(row.get("objective_constant") or 0)))
    if "last_digit_unit" not in row and decimal.Decimal(listed).as_tuple().exponent < 0:
        digit = 10.0 ** decimal.Decimal(listed).as_tuple().exponent
    return max(VALUE_TOLERANCE * size, digit)


def judge(record: Record, row: Record) -> str:
    """The verdict on one solver's record, given the file's row of index.csv."""
    status = record["status"]
    if status == "refused":
        return status
    feasible = row["expected_status"] == "optimal"
    if "certificate_error" in record:
        holds = not feasible and record["certificate_error"] <= CERTIFICATE_TOLERANCE
        if status in ("INFEASIBLE", "UNBOUNDED"):
            listed = "INFEASIBLE" if row["expected_status"] == "primal_infeasible" else "UNBOUNDED"
            return "solved" if holds else "off" if status == listed and not feasible else "wrong"
        return "almost" if holds else "miss"
    if not feasible:
        return "wrong" if status == "SOLVED" else "miss"
    # Some published values have fewer good digits than they show. The index then adds a recomputed one.
    references = [float(row[key]) for key in ("expected_value", "check_value") if row.get(key)]
    errors = [abs(record.get("value", math.nan) - reference) for reference in references]
    if min(errors) <= tolerance(row):
        return "solved" if status == "SOLVED" else "almost"
    if status != "SOLVED":
        return "miss"
    return "off" if min(errors) <= 1e-4 * max(1.0, abs(references[0])) else "wrong"


def select(folder: Path, options: argparse.Namespace) -> list[Record]:
    with open(folder / "index.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if options.only:
        rows = [row for row in rows if any(fnmatch.fnmatch(row["name"].lower(), p.lower()) for p in options.only)]
    return sorted(rows, key=lambda row: (folder / row["file"]).stat().st_size)[:3] if options.quick else rows


def collect(solver: str, folder: Path, rows: list[Record], options: argparse.Namespace) -> Record:
    """Each file's record, saved after every solve so that an interrupted run can go on."""
    store = options.results / f"{solver}-{folder.resolve().name}.json" if options.results else None
    records = json.loads(store.read_text()) if store and store.exists() else {}
    for row in rows:
        saved = records.get(row["file"]) if solver in options.reuse else None
        if saved and not (saved["status"] == "time limit" and saved["seconds"] < options.time_limit):
            continue
        record = records[row["file"]] = solve_in_subprocess(solver, folder / row["file"], options)
        print(f"{solver} {row['name']}: {judge(record, row)}, {describe(record)}", file=sys.stderr, flush=True)
        if store:
            store.parent.mkdir(parents=True, exist_ok=True)
            store.write_text(json.dumps(records, indent=1))
    return records


def describe(record: Record) -> str:
    parts = [record["status"], *([record["detail"]] if "detail" in record else [])]
    if "certificate_error" in record:
        parts.append(f"certificate error {record['certificate_error']:.1e}")
    elif "value" in record:
        parts.append(f"value {record['value']:.9g}")
    if "steps" in record:
        parts.append(f"{record['steps']} steps, {record['seconds']:.2f} s")
    return ", ".join(parts)


def print_table(header: list[str], lines: list[list[Any]]) -> None:
    print()
    for line in [header, ["---"] * len(header), *lines]:
        print("| " + " | ".join(map(str, line)) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path, help="folders of problem files, each with an index.csv")
    parser.add_argument("--solver", choices=SOLVERS, help="run this solver only")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="problem names, or patterns such as 'hinf*'")
    parser.add_argument("--quick", action="store_true", help="the three smallest files of each folder")
    parser.add_argument("--time-limit", type=float, default=60, metavar="SECONDS", help="for each process (60)")
    parser.add_argument("--memory", type=float, default=8, metavar="GIB", help="for each process (8)")
    parser.add_argument("--results", type=Path, metavar="FOLDER", help="save each record in SOLVER-SET.json there")
    parser.add_argument(
        "--reuse",
        nargs="+",
        choices=SOLVERS,
        default=[],
        help="keep these solvers' saved records, but for those that a shorter time limit ended",
    )
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        if sys.platform != "win32":
            threading.Thread(target=stop_above, args=(options.memory,), daemon=True).start()
        print(json.dumps(solve_file(options.solver, options.folders[0])))
        return
    if options.reuse and not options.results:
        parser.error("--reuse needs --results")
    for folder in options.folders:
        if not (folder / "index.csv").is_file():
            parser.error(f"{folder} has no index.csv with the columns file, name, expected_status and expected_value")
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)

    solvers = [options.solver] if options.solver else SOLVERS
    counts, exceptions = [], []
    for folder in options.folders:
        rows = select(folder, options)
        for solver in solvers:
            records = collect(solver, folder, rows, options)
            verdicts = [judge(records[row["file"]], row) for row in rows]
            counts.append([folder.name, solver, len(rows), *map(verdicts.count, VERDICTS)])
            for row, verdict in zip(rows, verdicts, strict=True):
                if verdict != "solved":
                    listed = row["expected_value"] or row["expected_status"]
                    exceptions.append(
                        [verdict, solver, folder.name, row["name"], listed, describe(records[row["file"]])]
                    )
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in (*solvers, "jax"))
    print(f"{versions}; float64, default settings, {options.time_limit:g} s for each file")
    print_table(["Set", "Solver", "Files", *(verdict.capitalize() for verdict in VERDICTS)], counts)
    if exceptions:
        exceptions.sort(key=lambda line: VERDICTS.index(line[0]))
        print_table(["Verdict", "Solver", "Set", "Problem", "Listed", "Outcome"], exceptions)


if __name__ == "__main__":
    main()
