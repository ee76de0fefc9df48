"""Work that is made of factorisations of middling size, alone and while other processes keep every core busy.

Run as `python -m experiments.benchmarks.busy`. A call of LAPACK that woke BLAS threads would wait for the scheduler.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_iris

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.measuring import best_time
from experiments.benchmarks.race import compiled
from experiments.benchmarks.workloads import random_batch
from jaxcone.interop.sklearn import KernelPerceptron


@contextmanager
def busy_cores() -> Iterator[None]:
    """Keep one endless loop running for each core."""
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def cases(quick: bool) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Each case's name, and a call that runs it."""
    points, labels = load_iris(return_X_y=True)
    yield "`KernelPerceptron().fit` on iris", lambda: KernelPerceptron().fit(points, labels).margin_
    if not quick:
        gradient = jax.grad(lambda program: jc.solve(program).x.sum())
        yield "16 gradients of socp100", compiled(gradient, random_batch("socp100", 0, 16))
        program, axes = APPLICATIONS["mpc_large"](np.random.default_rng(0)).program()
        yield "A batch of mpc_large", compiled(jc.solve, program, in_axes=(axes,))


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the first case alone")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    print("| Case | Alone | On busy cores |\n| --- | --- | --- |")
    for name, run in cases(quick):
        alone = best_time(run, 4)[0]
        with busy_cores():
            print(f"| {name} | {alone:.2f} s | {best_time(run, 3)[0]:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
