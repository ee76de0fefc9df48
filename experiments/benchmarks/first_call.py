"""The wait for a first answer, in a fresh process with no cache, beside that of another checkout if one is named.

python -m experiments.benchmarks.first_call [--beside CHECKOUT] [--quick]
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

from experiments.benchmarks.workloads import random_batch

ROOT = Path(__file__).resolve().parents[2]
BATCH = """
import pickle, time, jax, jaxcone as jc
jax.config.update("jax_enable_x64", True)
batch = jc.Program(*pickle.load(open("{}.pickle", "rb")))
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
    "socp10, `vmap(solve)`": BATCH.format("socp10", "jax.vmap(jc.solve)(batch)"),
    "socp30, `vmap(solve)`": BATCH.format("socp30", "jax.vmap(jc.solve)(batch)"),
    "One program of socp30, `solve`": BATCH.format("socp30", "jc.solve(one)"),
    "socp10, `jit(vmap(solve))`": BATCH.format("socp10", "jax.jit(jax.vmap(jc.solve))(batch)"),
    "socp30, `jit(vmap(solve))`": BATCH.format("socp30", "jax.jit(jax.vmap(jc.solve))(batch)"),
    "Eight small CVXPY problems: LPs, QPs and second-order": CVXPY,
}
DIET = "ROWS\n N cost\n G need\nCOLUMNS\n beans cost 2 need 1\n tofu cost 5 need 2\nRHS\n rhs need 10\nENDATA\n"


def run(checkout: Path, folder: Path, *arguments: str) -> tuple[float, str]:
    """The seconds of a whole process, and its output."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": str(folder)}
    # An installed package has its bytecode.
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment, text=True)
    return time.perf_counter() - start, output


def table(beside: Path | None, quick: bool) -> None:
    """Print it. The first rows leave out the imports. A short wait is the median of several, taken in turns."""
    print("| First answer | Seconds | Beside | Ratio |\n" + "| --- " * 4 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for workload in ("socp10", "socp30"):
            batch = random_batch(workload)
            (folder / f"{workload}.pickle").write_bytes(pickle.dumps((batch.c, batch.A, batch.b, batch.cone, batch.P)))
        for case, script in list(CASES.items())[: 1 if quick else None]:
            checkouts = [ROOT, beside] if beside else [ROOT]
            turns = [
                [float(run(checkout, folder, "-c", script)[1]) for checkout in checkouts]
                for _ in range(1 if quick or script == CVXPY else 3)
            ]
            ours, *other = map(statistics.median, zip(*turns, strict=True))
            compared = f"{other[0]:.1f} | {ours / other[0]:.2f}× |" if other else "| |"
            print(f"| {case} | {ours:.1f} | {compared}", flush=True)
        (folder / "diet.mps").write_text(DIET)
        command = "-m", "jaxcone", "solve", "diet.mps"
        whole = {
            "`jaxcone solve`, the whole process": [command],
            "The same again, from its cache": [command] * 7,
            "`import jax` alone": [("-c", "import jax")] * 7,
        }
        for case, runs in whole.items():
            seconds = statistics.median(run(ROOT, folder, *arguments)[0] for arguments in runs[: 1 if quick else None])
            print(f"| {case} | {seconds:.1f} | | |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    parser.add_argument("--quick", action="store_true", help="one batch, and the command")
    options = parser.parse_args()
    table(options.beside, options.quick)


if __name__ == "__main__":
    main()
