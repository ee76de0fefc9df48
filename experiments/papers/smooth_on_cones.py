"""Ours: the smooth perceptron on second-order and semidefinite cones, against the bound 2√(2 log rank)/ρ.

python -m experiments.papers.smooth_on_cones --out results [--quick]
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcone as jc
from experiments.papers.common import parse, parser_for, progress, publish, save, table
from jaxcone import cones, instances

UNKNOWNS = 8
# Each shape is that of a stack of cones.
FAMILIES = {
    "second-order": (jc.SecondOrder(), [(count, 12) for count in (1, 8, 64, 512)]),
    "PSD": (jc.PSD(), [(1, k, k) for k in (4, 8, 16, 32)]),
}


class Runs(NamedTuple):
    """Arrays by width and repeat. `lower` and `upper` are the bounds on ρ that a run has proved when it ends."""

    solved: np.ndarray
    steps: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def divisor(cone: Any, block: jax.Array) -> jax.Array:
    """What `find_feasible` divides a dense block by: the smaller of its spectral norm and √λmax(Σ aⱼ∘aⱼ)."""
    columns = jnp.moveaxis(block, -1, 0)
    largest = -cones.min_eigenvalue(cone, -cones.product(cone, columns, columns).sum(0))
    return jnp.minimum(jnp.linalg.norm(block.reshape(-1, block.shape[-1]), 2), jnp.sqrt(largest))


def system(key: jax.Array, cone: Any, shape: tuple[int, ...], width: jax.Array) -> jax.Array:
    """[ρe, G], where Gᵀy = 0 for a y inside the cone: its margin is ρ, and G is scaled so that each divisor is 1.

    `instances.with_margin` would not do, since on these cones the method's first point is its solution.
    """
    G = instances.infeasible(key, shape, UNKNOWNS - 1, cone).A
    first = width * cones.identity(cone, G[..., 0])[..., None]

    def normalized(first: jax.Array, G: jax.Array) -> jax.Array:
        G = jax.lax.fori_loop(0, 10, lambda _, G: G / divisor(cone, jnp.concatenate([first, G], -1)), G)
        return jnp.concatenate([first, G], -1)

    return jax.vmap(normalized)(first, G)


def measure(cone: Any, shape: tuple[int, ...], widths: np.ndarray, repeats: int) -> Runs:
    """Solve `repeats` systems of each width."""

    def one(key: jax.Array, width: jax.Array) -> Runs:
        A = system(key, cone, shape, width)
        result = jc.find_feasible(A, cone, method=jc.methods.SmoothPerceptron(), history=1)
        return Runs(result.ok, result.steps, result.history["margin"][0], result.history["residual"][0])

    keys = jax.random.split(jax.random.key(0), repeats)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))(keys, widths))


def bound(rank: Any, width: Any) -> np.ndarray:
    return 2 * np.sqrt(2 * np.log(rank)) / width


def draw(path: Path, results: dict[str, dict[int, Runs]], widths: np.ndarray) -> None:
    """For each family the most steps against the width, and for both ρ × steps against the rank."""
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    *panels, by_rank = figure.subplots(1, len(results) + 1)
    for axis, (name, family), marker in zip(panels, results.items(), "os", strict=False):
        lines = []
        for place, (rank, runs) in enumerate(family.items()):
            lines += axis.loglog(widths, np.maximum(runs.steps.max(1), 1), marker + "-", color=f"C{place}", ms=4)
            axis.loglog(widths, bound(rank, widths), "--", color=f"C{place}", lw=1)
        axis.legend(lines, [f"rank {rank}" for rank in family], fontsize="small")
        axis.set(title=name, xlabel="width ρ", ylabel="most steps")
        worst = [np.max(runs.steps * widths[:, None]) for runs in family.values()]
        by_rank.plot(list(family), worst, marker + "-", color="gray", mfc="k", label=name)
    ranks = np.geomspace(2, max(max(family) for family in results.values()))
    by_rank.semilogx(ranks, bound(ranks, 1), "k--", label="bound: 2√(2 log rank)/ρ", base=2)
    by_rank.set(title="all widths", xlabel="rank", ylabel="most steps × ρ", ylim=0)
    save(figure, path, 3)


def summary(results: dict[str, dict[int, Runs]], widths: np.ndarray) -> str:
    """A Markdown table."""
    lines, rho = [], widths[:, None]
    for name, family in results.items():
        for rank, (solved, steps, lower, upper) in family.items():
            checks = [f"{own.sum()} of {own.size}" for own in (solved, (lower <= rho) & (rho <= upper * (1 + 1e-9)))]
            work = f"{steps[-1].max()}", f"{bound(rank, widths[-1]):.0f}", f"{np.max(steps / bound(rank, rho)):.3f}"
            lines.append([name, str(rank), *checks, *work])
    header = ["Cone", "Rank", "Solved", "ρ within the run's bounds", f"Most steps at {widths[-1]:.0e}", "Bound"]
    return table([*header, "Largest share of the bound"], lines)


def main(arguments: list[str] | None = None) -> None:
    """Write the table and the figure."""
    options = parse(parser_for(__doc__, "one size of each cone, and widths down to 0.001"), arguments)
    widths, repeats = (np.geomspace(3e-2, 1e-3, 3), 2) if options.quick else (np.geomspace(3e-2, 3e-4, 5), 3)
    results: dict[str, dict[int, Runs]] = {name: {} for name in FAMILIES}
    with jax.enable_x64():
        for name, (cone, shapes) in FAMILIES.items():
            for shape in shapes[1:2] if options.quick else shapes:
                rank = cones.rank(cone, np.zeros(shape))
                progress(f"{name}, rank {rank}")
                results[name][rank] = measure(cone, shape, widths, repeats)
    draw(options.out / "smooth_on_cones.png", results, widths)
    publish(options.out / "smooth_on_cones.md", summary(results, widths))


if __name__ == "__main__":
    main()
