"""The wait for a first answer, in a fresh process with no cache.

Run as `python -m experiments.benchmarks.first_call`.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks.measuring import print_header, print_row
from experiments.benchmarks.workloads import random_batch

ROOT = Path(__file__).resolve().parents[2]
BATCH = """
import pickle, time, jax, jaxcone as jc
jax.config.update("jax_enable_x64", True)
batch = jc.Program(*pickle.load(open("socp30.pickle", "rb")))
one, start = jax.tree.map(lambda leaf: leaf[0], batch), time.perf_counter()
assert {}.ok.all()
print(time.perf_counter() - start)
"""
CVXPY = """
import time, cvxpy as cp, numpy as np
from jaxcone.interop.cvxpy import JaxconeSolver
rng, start = np.random.default_rng(0), time.perf_counter()
for k, n in enumerate(range(3, 27, 3)):
    x, A, b = cp.Variable(n), rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)
    objective = [b[:n] @ x, cp.sum_squares(A @ x - b), cp.norm(A @ x - b)][k % 3]
    problem = cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1])
    problem.solve(solver=JaxconeSolver())
    assert problem.status == "optimal"
print(time.perf_counter() - start)
"""
CASES = {
    "One program of socp30, `solve`": BATCH.format("jc.solve(one)"),
    "socp30, `jit(vmap(solve))`": BATCH.format("jax.jit(jax.vmap(jc.solve))(batch)"),
    "Eight small CVXPY problems: LPs, QPs and second-order": CVXPY,
}
DIET = "ROWS\n N cost\n G need\nCOLUMNS\n beans cost 2 need 1\n tofu cost 5 need 2\nRHS\n rhs need 10\nENDATA\n"


def run(folder: Path, *arguments: str) -> tuple[float, str]:
    """The seconds of a whole process, and its output."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(folder)}
    # An installed package has its bytecode.
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment, text=True)
    return time.perf_counter() - start, output


def main() -> None:
    """Print the table. The first rows leave out the imports."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one program and the command, once each")
    quick = parser.parse_args().quick
    repeats, batch = 1 if quick else 3, random_batch("socp30")
    print_header("First answer", "Seconds")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "socp30.pickle").write_bytes(pickle.dumps((batch.c, batch.A, batch.b, batch.cone, batch.P)))
        for case, script in list(CASES.items())[: 1 if quick else None]:
            waits = [float(run(folder, "-c", script)[1]) for _ in range(1 if script == CVXPY else repeats)]
            print_row(case, f"{statistics.median(waits):.1f}")
        (folder / "diet.mps").write_text(DIET)
        command = "-m", "jaxcone", "solve", "diet.mps"
        whole = {
            "`jaxcone solve`, the whole process": [command],
            "The same again, from its cache": [command] * repeats,
            "`import jax` alone": [("-c", "import jax")] * repeats,
        }
        for case, runs in whole.items():
            print_row(case, f"{statistics.median(run(folder, *arguments)[0] for arguments in runs):.1f}")


if __name__ == "__main__":
    main()
