"""Measure the figures of the manual again, and write the tables and pictures into their places in `docs/`.

    python -m experiments.refresh [--data FOLDER] [--quick] [--out FOLDER] [part ...]

Each part runs in a process of its own, under a time limit. A part that fails leaves its tables as they were, and the
other parts still run. The peers come with `pip install ".[benchmarks]"`. Run it on a quiet machine, on Linux or macOS.
"""

import argparse
import contextlib
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from experiments import chart, places

ROOT = Path(__file__).resolve().parents[1]


class Part(NamedTuple):
    """A script that prints Markdown tables.

    Attributes:
        command: its module and arguments. `{data}` is the folder of public problems, and `{out}` a scratch folder.
        minutes: its time limit, which is two to three times what it takes on two cores.
        peers: the packages whose versions are printed below its tables.
        pictures: whether the pictures that it leaves in `{out}` belong beside its page.
    """

    command: str
    minutes: float
    peers: str = ""
    pictures: bool = False


def _paper(module: str, minutes: float, arguments: str = "", peers: str = "") -> Part:
    return Part(f"papers.{module} --out={{out}} {arguments}", minutes, peers, pictures=True)


PARTS = {
    "applications": Part("benchmarks.applications peers", 4, "moreau clarabel daqp osqp"),
    "uses": Part("benchmarks.applications uses", 4, "clarabel"),
    "dense": Part("benchmarks.batches", 3, "moreau clarabel daqp osqp qpax"),
    "first_call": Part("benchmarks.first_call", 3, "cvxpy"),
    "loops": Part("benchmarks.loops", 2, "osqp"),
    "modelled": Part("benchmarks.modelled", 4),
    "semidefinite": Part("benchmarks.semidefinite", 4, "clarabel scs"),
    "public": Part("benchmarks.public_problems {data}/netlib {data}/maros --time-limit=20", 15, "clarabel"),
    "sdplib": Part("benchmarks.public_problems {data}/sdplib --time-limit=20", 15, "clarabel"),
    "xla": Part("benchmarks.applications xla --only safety_filter portfolio", 2),
    "cvxpy_layer": Part("benchmarks.cvxpy_layer", 2, "cvxpylayers moreau diffcp"),
    "large": Part("benchmarks.large", 3, "scs mpax"),
    "balls_and_svms": Part("benchmarks.balls_and_svms", 2, "MiniballCpp scikit-learn"),
    "feasibility": Part("benchmarks.feasibility", 2, "highspy"),
    "units": Part("benchmarks.units --only Six", 3, "clarabel"),
    "gradients": Part("benchmarks.gradient_sweep", 2, "clarabel"),
    "shortest_path": Part("training.shortest_path", 1),
    "hidden_constraints": Part("training.hidden_constraints", 2),
    "soheili_pena": _paper("soheili_pena", 3),
    "ramdas_pena": _paper("ramdas_pena", 2),
    "smooth_on_cones": _paper("smooth_on_cones", 2),
    "li_terlaky": _paper("li_terlaky", 3),
    "belloni_freund_vempala": _paper("belloni_freund_vempala", 3),
    "zheng": _paper("zheng", 4, "--seconds=20 --points 10 12 14 --dimensions", "clarabel scikit-learn"),
    "zheng_dimensions": Part(
        "papers.zheng --out={out} --problems ball --solvers constant --repeats=1 --points --dimensions 1 3 5", 2
    ),
}


def machine() -> str:
    """The processor, and any accelerator. Another process asks JAX, so that this one holds no device."""
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    script = "import jax; print(jax.devices()[0].device_kind)"
    device = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    processor = f"{os.cpu_count()} cores of {named[1] if named else platform.machine()}"
    return processor if device == "cpu" else f"{device} and {processor}"


def output_of(arguments: list[str], seconds: float) -> str:
    """What Python prints with these arguments. Any process that it started ends with it."""
    command = [sys.executable, *arguments]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", start_new_session=True) as child:
        try:
            output = child.communicate(timeout=seconds)[0]
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    if child.returncode:
        raise ValueError(f"it ended with exit code {child.returncode}, after printing:\n{output}")
    return output


def refresh(name: str, manual: Path, where: str, options: argparse.Namespace) -> None:
    """Run one part, and write what it found into the manual."""
    part, page = PARTS[name], places.page_of(manual, name)
    if "{data}" in part.command and options.data is None:
        raise ValueError("it needs --data")
    versions = ", ".join(f"{package} {version(package)}" for package in ("jax", *part.peers.split()))
    with tempfile.TemporaryDirectory() as out:
        module, *arguments = (word.format(data=options.data, out=out) for word in shlex.split(part.command))
        arguments += ["--quick"] * options.quick
        output = output_of(["-m", f"experiments.{module}", *arguments], 60 * part.minutes * options.patience)
        print(output, flush=True)
        source = f"From `python -m experiments.refresh {name}{' --quick' * options.quick}` on {where}, with {versions}."
        text = places.filled(page.read_text(encoding="utf-8"), name, places.tables_in(output), source)
        page.write_text(text, encoding="utf-8")
        for picture in Path(out).glob("*.png") if part.pictures else ():
            shutil.copy(picture, page.parent)
    if "FAILED" in output:
        raise ValueError("its table is written, and has a row whose answers failed their check")


def main(arguments: list[str] | None = None) -> None:
    """Run the parts that are named, or all, and then draw the chart of speeds from the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}, or chart alone")
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), help="holds netlib, maros and sdplib")
    parser.add_argument("--out", type=Path, help="write to a copy of the manual in this folder, and not to docs/")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, written to results/manual or to --out")
    parser.add_argument("--patience", type=float, default=1, help="a factor on every time limit")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.parts if name not in (*PARTS, "chart")]:
        parser.error(f"part: got {unknown[0]!r}, expected any of {', '.join(PARTS)}, or chart")
    manual = options.out or ROOT / ("results/manual" if options.quick else "docs")
    if not (manual / "benchmarks.md").exists():
        shutil.copytree(ROOT / "docs", manual, dirs_exist_ok=True)
    where, failed = machine(), []
    for name in (name for name in options.parts or PARTS if name != "chart"):
        start = time.perf_counter()
        print(f"## {name}\n", flush=True)
        try:
            refresh(name, manual, where, options)
        except (ValueError, ImportError, subprocess.TimeoutExpired) as error:
            failed.append(name)
            print(f"{name} failed: {error}", flush=True)
        print(f"{name} took {time.perf_counter() - start:.0f} s.\n", flush=True)
    chart.draw((manual / "benchmarks.md").read_text(encoding="utf-8"), manual / "speed.png")
    if failed:
        sys.exit(f"These parts failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
