"""Two semidefinite programs whose structure matters, beside SCS and Clarabel.

Run as `python -m experiments.benchmarks.semidefinite`. Our times leave out compiling. The peers' include their set-up,
and leave out converting the data.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from experiments.benchmarks.measuring import best_time, times
from jaxcone.interop.clarabel import to_clarabel
from jaxcone.interop.scs import to_scs

_AGREEMENT = 1e-5
"""How closely, relative to its size, our value must match each peer's. SCS runs at 1e-6."""

_ROUNDS = 5


def max_cut(nodes: int) -> jc.Program:
    """The relaxation for a random graph with a tenth of all edges, with the matrix as the unknown."""
    edges = np.triu(np.random.default_rng(0).random((nodes, nodes)) < 0.1, 1).astype(float)
    return jc.formulate(
        lambda X: jnp.sum(edges * (X - 1)) / 2,
        lambda X: (jc.within(jc.PSD(), X), jc.equal(jnp.diag(X), 1)),
        like=jc.Symmetric(nodes),
    )


def band(order: int, width: int) -> jc.Program:
    """Minimise the sum of d with diag(d) + B semidefinite, where B is random on `width` diagonals to each side."""
    B = np.triu(np.tril(np.random.default_rng(0).normal(size=(order, order)), width), -width)
    return jc.formulate(jnp.sum, lambda d: jc.within(jc.PSD(), jnp.diag(d) + (B + B.T) / 2), like=np.zeros(order))


def by_scs(program: jc.Program) -> Callable[[], float]:
    """A solve that gives the value without its offset, or NaN if it fails."""
    import scs

    data, cone = to_scs(program)

    def solve() -> float:
        info = scs.SCS(data, cone, eps_abs=1e-6, eps_rel=1e-6, verbose=False).solve()["info"]
        return info["pobj"] if info["status"] == "solved" else np.nan

    return solve


def by_clarabel(program: jc.Program) -> Callable[[], float]:
    """As `by_scs`."""
    import clarabel

    data, options = to_clarabel(program), clarabel.DefaultSettings()
    options.verbose = False

    def solve() -> float:
        found = clarabel.DefaultSolver(*data, options).solve()
        return found.obj_val if str(found.status) == "Solved" else np.nan

    return solve


def row(name: str, program: jc.Program, peer: str, theirs: Callable[[], float]) -> str:
    """The solvers take turns, so that a slow spell of the machine falls on both."""
    runners: list[Callable[[], Any]] = [lambda: jc.solve(program), theirs]
    first, found = best_time(runners[0], 1)
    rounds = [[best_time(run, 3, budget=1) for run in runners] for _ in range(_ROUNDS)]
    ours, other = np.min([[seconds for seconds, _ in one] for one in rounds], 0)
    value = rounds[0][1][1] + program.offset
    agreed = found.ok and abs(found.value - value) <= _AGREEMENT * abs(value)
    cells = name, f"{first:.1f}", f"{1e3 * ours:,.0f}", f"{1e3 * other:,.0f}", peer
    return f"| {' | '.join(cells)} | {times(other / ours if agreed else np.nan)} |"


def main() -> None:
    """Print the table. Each row has the peer that suits it: the other takes many times as long."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small programs")
    nodes, order = (20, 100) if parser.parse_args().quick else (100, 300)
    jax.config.update("jax_enable_x64", True)
    print("| Program | First call, s | jaxcone, ms | Peer, ms | Fastest peer | Speed |")
    print("| --- " * 6 + "|")
    cut, banded = max_cut(nodes), band(order, 3)
    print(row(f"Max-cut, {nodes} nodes", cut, "SCS", by_scs(cut)), flush=True)
    print(row(f"Band of order {order}", banded, "Clarabel", by_clarabel(banded)), flush=True)


if __name__ == "__main__":
    main()
