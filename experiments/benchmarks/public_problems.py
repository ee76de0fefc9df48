"""Solve folders of public problem files with jaxcone, Clarabel and CSDP, and judge them by the folder's index.csv.

    python -m experiments.benchmarks.public_problems DATA/netlib DATA/maros DATA/sdplib

Each solver gets its default settings and a process of its own. The first two get the program that
`jaxcone.io.read(sparse=True)` returns. CSDP gets the SDPA files, if the command `csdp` is installed, and its time is
that of its whole process. `verdicts.py` says how a file is judged.
"""

import argparse
import csv
import fnmatch
import importlib.metadata
import json
import multiprocessing
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcone as jc
from experiments.benchmarks.measuring import best_time, peak_bytes
from experiments.benchmarks.verdicts import VERDICTS, Record, infeasibility_error, judge, unboundedness_error
from jaxcone.exchange.rows import ConeRows, RowMap, triangle_index
from jaxcone.interop.clarabel import solution_from_clarabel, to_clarabel

SOLVERS = ("jaxcone", "clarabel", "csdp")
CLARABEL_STATUSES = {"Solved": "SOLVED", "PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}
CSDP_STATUSES = {0: "SOLVED", 1: "UNBOUNDED", 2: "INFEASIBLE", 3: "PartialSuccess"}
"""By exit code. CSDP's primal program is the dual of the file's."""


def run_jaxcone(program: Any) -> tuple[Record, Any]:
    seconds, result = best_time(lambda: jax.tree.map(np.asarray, jc.solve(program)), 1)
    compiled_seconds = best_time(lambda: jc.solve(program), 3, budget=2)[0]
    return {
        "status": jc.Status(int(result.status)).name,
        "value": float(result.value),
        "steps": int(result.steps),
        "seconds": seconds,
        "again": compiled_seconds,
    }, result


def run_clarabel(program: Any) -> tuple[Record, Any]:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(*to_clarabel(program), settings).solve()
    value = (-1 if program.maximize else 1) * solution.obj_val + (0 if program.offset is None else program.offset)
    status = CLARABEL_STATUSES.get(str(solution.status), str(solution.status))
    record = {"status": status, "value": float(value), "steps": solution.iterations}
    return record, solution_from_clarabel(solution, program)


def solve_file(solver: str, path: Path, sparse: bool = True) -> Record:
    """Solve in this process. The time includes conversion and compilation, but not reading."""
    jax.config.update("jax_enable_x64", True)
    try:
        program = jc.io.read(path, sparse=sparse)
    except ValueError as error:
        return {"status": "refused", "detail": str(error).removeprefix(str(path)).lstrip(",: ")}
    start = time.perf_counter()
    record, point = (run_jaxcone if solver == "jaxcone" else run_clarabel)(program)
    record.setdefault("seconds", time.perf_counter() - start)
    if record["status"] in ("INFEASIBLE", "AlmostPrimalInfeasible"):
        record["certificate_error"] = float(infeasibility_error(program, point.y))
    elif record["status"] in ("UNBOUNDED", "AlmostDualInfeasible"):
        record["certificate_error"] = float(unboundedness_error(program, point.x))
    return record


def csdp_dual(path: Path, lines: list[str]) -> Any:
    """The program's y, from the lines of CSDP's solution that list a matrix, a block, a row, a column and a value."""
    header = [line for line in path.read_text().splitlines() if line.strip() and line.lstrip()[0] not in '"*']
    sizes = list(map(int, re.findall(r"-?\d+", header[2])))
    blocks = [ConeRows("psd", size) if size > 0 else ConeRows("nonnegative", -size) for size in sizes]
    parts = [np.zeros(block.rows) for block in blocks]
    for *words, value in map(str.split, lines):
        matrix, block, i, j = (int(word) - 1 for word in words)
        if matrix == 1:
            parts[block][triangle_index(i, j) if sizes[block] > 0 else i] = float(value)
    return RowMap.of_blocks(blocks, "upper", off_diagonal=1.0).unpack(np.concatenate(parts))


def solve_by_csdp(path: Path, time_limit: float) -> Record:
    """It runs in an empty folder, where it finds no file of settings. The timed runs write no solution."""
    with tempfile.TemporaryDirectory() as folder:

        def run(*more: str) -> subprocess.CompletedProcess[str]:
            command = ["csdp", str(path.resolve()), *more]
            return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=time_limit, check=False)

        code, output = (done := run("solution")).returncode, Path(folder, "solution")
        if code < 0 or not output.exists():
            return {"status": "crash", "detail": f"exit {code}"}
        seconds, (first, *lines) = best_time(run, 3, budget=2)[0], output.read_text().splitlines()
    program, x = jc.io.read(path, sparse=True), np.array(first.split(), float)
    record = {
        "status": CSDP_STATUSES.get(code, f"Failure {code}"),
        "value": float(program.c @ x),
        "steps": done.stdout.count("Iter:") - 1,
        "seconds": seconds,
    }
    if record["status"] == "INFEASIBLE":
        record["certificate_error"] = float(infeasibility_error(program, csdp_dual(path, lines)))
    elif record["status"] == "UNBOUNDED":
        record["certificate_error"] = float(unboundedness_error(program, x))
    return record


def stop_above(gibibytes: float, parent: Connection) -> None:
    """End this process once it holds too much memory. A cap on address space would count JAX's unused reserves."""
    while peak_bytes() < gibibytes * 2**30:
        time.sleep(0.1)
    parent.send({"status": "memory limit"})
    os._exit(0)


def work(solver: str, path: Path, options: argparse.Namespace, parent: Connection) -> None:
    if sys.platform != "win32":
        threading.Thread(target=stop_above, args=(options.memory, parent), daemon=True).start()
    parent.send(solve_file(solver, path, not options.dense))


def solve_in_subprocess(solver: str, path: Path, options: argparse.Namespace) -> Record:
    """Each process is forked from one that has done the imports and no solve, to save their time."""
    late = {"status": "time limit", "seconds": options.time_limit}
    if solver == "csdp":
        try:
            return solve_by_csdp(path, options.time_limit)
        except subprocess.TimeoutExpired:
            return late
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload(["experiments.benchmarks.verdicts", "jaxcone.io", "jaxcone.interop.clarabel"])
    child, parent = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(solver, path, options, parent))
    process.start()
    parent.close()
    try:
        return child.recv() if child.poll(options.time_limit) else late
    except EOFError:
        return {"status": "crash"}
    finally:
        process.kill()
        process.join()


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


def print_speeds(rows: list[Record], ours: Record, theirs: Record) -> None:
    """Our compiled time beside CSDP's, on the files for which both have the right answer."""
    lines, ratios = [], []
    for row in rows:
        own, other = ours[row["file"]], theirs[row["file"]]
        if {judge(own, row), judge(other, row)} <= {"solved", "almost"}:
            ratios.append(other["seconds"] / own["again"])
            times = f"{own['again']:.3f} s", f"{other['seconds']:.3f} s"
            lines.append([row["name"], times[0], own["steps"], times[1], other["steps"], f"{ratios[-1]:.2f}×"])
    if lines:
        lines.append(["Geometric mean", *[""] * 4, f"{statistics.geometric_mean(ratios):.2f}×"])
        print_table(["Problem", "jaxcone", "Steps", "CSDP", "Steps", "Our speed"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="+", type=Path, help="folders of problem files, each with an index.csv")
    parser.add_argument("--solver", nargs="+", choices=SOLVERS, default=SOLVERS, help="run these solvers only")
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
    parser.add_argument("--dense", action="store_true", help="read the files as dense arrays")
    options = parser.parse_args()
    if options.reuse and not options.results:
        parser.error("--reuse needs --results")
    for folder in options.folders:
        if not (folder / "index.csv").is_file():
            parser.error(f"{folder} has no index.csv with the columns file, name, expected_status and expected_value")
    solvers = [solver for solver in options.solver if solver != "csdp" or shutil.which("csdp")]
    if len(solvers) < len(options.solver):
        print("CSDP is skipped, since the command csdp is not installed.")
    counts, exceptions, speeds = [], [], []
    for folder in options.folders:
        rows, found = select(folder, options), {}
        for solver in solvers:
            if solver == "csdp" and not all(row["file"].endswith(".dat-s") for row in rows):
                continue
            records = found[solver] = collect(solver, folder, rows, options)
            verdicts = [judge(records[row["file"]], row) for row in rows]
            own = [records[row["file"]] for row in rows]
            times = [sum(record.get(key, record.get("seconds", 0)) for record in own) for key in ("seconds", "again")]
            counts.append(
                [folder.name, solver, len(rows), *map(verdicts.count, VERDICTS), *(f"{t:.2f} s" for t in times)]
            )
            names = [
                row["name"] + (f" ({record['status']})" if "steps" not in record else "")
                for row, record in zip(rows, own, strict=True)
            ]
            for kind in VERDICTS[1:]:
                if some := [name for name, verdict in zip(names, verdicts, strict=True) if verdict == kind]:
                    exceptions.append([folder.name, solver, kind, ", ".join(some)])
        if {"jaxcone", "csdp"} <= found.keys():
            speeds.append((rows, found["jaxcone"], found["csdp"]))
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in (*solvers, "jax") if name != "csdp")
    print(f"{versions}; float64, default settings, {options.time_limit:g} s for each file")
    print_table(
        ["Set", "Solver", "Files", *(verdict.capitalize() for verdict in VERDICTS), "First call", "Compiled"], counts
    )
    if exceptions:
        print_table(["Set", "Solver", "Verdict", "Problems"], exceptions)
    for speed in speeds:
        print_speeds(*speed)


if __name__ == "__main__":
    main()
