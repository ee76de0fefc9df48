"""Li and Terlaky, "An Example with Decreasing Largest Inscribed Ball for Deterministic Rescaling Algorithms".

Both examples, before and after a rescaling, and Table 1.

    python -m experiments.papers.li_terlaky --out results [--quick]
"""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.spatial
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxcone as jc
from experiments.papers.common import parse, parser_for, progress, publish, table, timed
from jaxcone import geometry, instances

PERCEPTRON_EXAMPLE = np.array(
    [
        [-0.000003029342674, -2.019699173751262, -0.000004999001640, 0.02],
        [-0.019798999974999, 0.019997999899990, -0.019997999899990, 0.02],
        [0.001431631766736, 0.019997999899990, 0, 0.02],
        [-0.000003028146773, -1.973134679085590, 0.183149852715338, 0.02],
        [0.019737351052173, 0.000000950063128, 0.020002002579065, 0.02],
        [-0.052561097586474, 1.592477159015729, -0.091573429520343, 0.024],
        [-0.052561703455009, 1.188537324265476, -0.091574429320671, 0.028],
        [-0.052560491717939, 1.996416993765981, -0.091572429720015, 0.02],
        [0.050728859951203, 1.996416993765981, -0.091572429720015, 0.02],
    ]
)
# By (unknowns, rows): the updates of the plain and of the rescaling method, the rescalings, and the radius's growth.
TABLE_1 = {(5, 10): (3.77e5, 1.22e4, 4.05, 63.1851), (10, 20): (3.98e5, 6.00e4, 2.5, 47.9988)}
TABLE_1[20, 40] = (5.90e5, 2.30e5, 1.2, 4.2875)
# The paper gives neither of the first two.
TUBE_RADIUS, TOLERANCE, STEP_LIMIT = 0.1, 1e-4, 2_000_000


def unit(rows: Any) -> np.ndarray:
    """Each row over its norm."""
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def von_neumann_example() -> np.ndarray:
    """The 13 points of Section 3.2, with two misprints corrected.

    p₉ is inferred from the printed radius after the rescaling. p₁₅ has the sign of the paper's own normalised formula.
    """
    e, d = 0.01, 1e-6
    a = math.sqrt(1 - 2 * e**2)
    p = dict(enumerate((np.array([x, y, z]) for x in (a, -a) for y in (e, -e) for z in (e, -e)), 1))
    p[9] = np.array([0, math.sqrt(1 - (1 - e / 3) ** 2), 1 - e / 3])
    p[10] = np.array([0, -e, -math.sqrt(1 - e**2)])
    p[11] = p[3] + d * np.array([0, -4, 1])
    for name, z in ((12, e + d / 4), (13, e - d / 4)):
        p[name] = np.array([-math.sqrt(1 - (e + d) ** 2 - z**2), -e - d, z])
    p[14], p[15] = p[4] + d * np.array([-1e-4, 0, -1e-2]), p[12] + d * np.array([1e-4, 0, -1e-2])
    return unit(np.array([p[name] for name in sorted(p) if name not in (3, 6)]))


def after_each_row(A: np.ndarray) -> np.ndarray:
    """The system after a rescaling by each of its rows."""
    return np.asarray(jax.jit(jax.vmap(geometry.rescale_by_row, (None, 0)))(A, np.arange(len(A))))


def first_phase(A: np.ndarray, method: Any) -> np.ndarray:
    """How much the paper's first phase uses each row, for a stack of systems."""
    steps = 6 * A.shape[-1] * A.shape[-2] ** 2
    run = jax.vmap(lambda A: jc.find_feasible(A, method=method, tol=0.0, max_steps=steps, history=1))
    return np.asarray(jax.jit(run)(A).history["uses"][:, 0])


def draw(path: Path, panels: list[tuple[str, np.ndarray, float]], radii: np.ndarray, labels: tuple[str, str]) -> None:
    """Plane sections {y : ay + b ≥ 0}, from rows (a, b), each with its ball; then the radius after each row."""
    figure = Figure(figsize=(9, 8.5), layout="constrained")
    *sections, bars = figure.subplots(2, 2).ravel()
    grid = np.linspace(-0.03, 0.03, 401)
    points = np.stack([*np.meshgrid(grid, grid), np.ones((401, 401))], -1)
    for axis, (title, rows, radius) in zip(sections, panels, strict=True):
        axis.contourf(grid, grid, (points @ rows.T).min(-1), [0, np.inf], colors=["#cfe3f5"])
        axis.fill([], [], color="#cfe3f5", label="section of the body")
        axis.add_patch(Circle((0, 0), radius, color="C3", fill=False, lw=2, label=f"largest ball, {radius:.7f}"))
        axis.set(title=title, xlabel=labels[0], ylabel=labels[1], aspect="equal")
        axis.locator_params(nbins=4)
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False, columnspacing=1)
    ratios = radii / panels[0][2]
    bars.bar(np.arange(1, len(radii) + 1), ratios, color=np.where(ratios < 1, "C3", "C0"))
    bars.axhline(1, color="k", ls="--", label="no change")
    bars.set(title="Every choice of row (red shrinks)", xlabel="rescaling row", ylabel="radius after / before")
    bars.set(xticks=np.arange(1, len(radii) + 1), ylim=(0, 2.4))
    bars.legend(loc="upper right")
    figure.savefig(path, dpi=100)


def perceptron_example(out: Path) -> list[tuple[str, str, str]]:
    """Section 2."""
    A, first = unit(PERCEPTRON_EXAMPLE), PERCEPTRON_EXAMPLE[0]
    literal = unit(np.asarray(geometry.rescale(A, first, factor=1 - first @ first / 2)))
    systems = np.concatenate([A[None], literal[None], after_each_row(A)])
    widest = jax.jit(jax.vmap(lambda A: jc.max_margin(A, tol=1e-12)))(systems)
    widths, centers = np.asarray(widest.margin), np.asarray(widest.x)
    (uses,) = first_phase(A[None], jc.methods.DeterministicRescaledPerceptron(paper=True))

    def panel(title: str, index: int) -> tuple[str, np.ndarray, float]:
        frame = np.linalg.qr(np.column_stack([centers[index], np.eye(4)[:, 1:3]]))[0]
        return title, systems[index] @ np.column_stack([frame[:, 1:], centers[index]]), widths[index]

    panels = [panel("Before", 0), panel("After row 1, not normalised", 1), panel("After unit row 5", 6)]
    draw(out / "li_terlaky_perceptron.png", panels, widths[2:], ("from the centre, along y₂", "along y₃"))
    return [
        ("Perceptron example: width", "0.00999988", f"{widths[0]:.8f}"),
        ("after row 1, not normalised", "0.00961856", f"{widths[1]:.8f}"),
        *((f"after unit row {row}", "", f"{widths[row + 1]:.8f}") for row in (1, 2, 3, 5, 9)),
        ("most used row", "1", f"{uses.argmax() + 1} ({uses.max():.0f} times; row 1: {uses[0]:.0f})"),
    ]


def von_neumann_lines(out: Path) -> list[tuple[str, str, str]]:
    """Section 3."""
    A = von_neumann_example()
    systems = np.concatenate([A[None], after_each_row(A)])
    radii = np.asarray(jax.jit(jax.vmap(geometry.inscribed_radius))(systems))
    (weights,) = first_phase(A[None], jc.methods.RescaledVonNeumann(paper=True, start=6))

    def panel(title: str, index: int) -> tuple[str, np.ndarray, float]:
        return title, -scipy.spatial.ConvexHull(systems[index]).equations[:, 1:], radii[index]

    panels = [panel("Before", 0), panel("After point 7, which the phase picks", 7), panel("After point 9", 9)]
    draw(out / "li_terlaky_von_neumann.png", panels, radii[1:], ("second coordinate", "third coordinate"))
    hull = scipy.spatial.ConvexHull(systems[7])
    facet = ", ".join(map(str, np.sort(hull.simplices[hull.equations[:, -1].argmax()]) + 1))
    heaviest = " and ".join(str(row + 1) for row in np.flatnonzero(weights > weights.max() * (1 - 1e-12)))
    return [
        ("Von Neumann example: radius", "0.010002475", f"{radii[0]:.9f}"),
        ("after point 7", "0.009964594", f"{radii[7]:.9f}"),
        ("the facet that holds it", "8, 9, 10", facet),
        ("heaviest points", "7 and 8", heaviest),
    ]


def radius_bounds(points: np.ndarray) -> tuple[float, float]:
    """Bounds on the inscribed radius: that of a cross-polytope inside the hull, and the nearest facet found."""

    def facet(direction: np.ndarray) -> np.ndarray:
        return scipy.optimize.linprog(-direction, points, np.ones(len(points)), bounds=(None, None)).x

    axes = np.linalg.svd(points)[2]
    normals = np.array([[facet(axis), facet(-axis)] for axis in axes])
    reciprocals = np.abs(np.einsum("isj,ij->is", normals, axes)).max(1)
    best = max(normals.reshape(-1, len(axes)), key=np.linalg.norm)
    while np.linalg.norm(further := facet(unit(best))) > np.linalg.norm(best) * (1 + 1e-9):
        best = further
    return 1 / np.linalg.norm(reciprocals), 1 / np.linalg.norm(best)


def growth(before: np.ndarray, after: np.ndarray) -> str:
    """The mean ratio of the inscribed radii, exactly where that is within reach."""
    if before.shape[-1] <= 10:
        # Qhull visits only the facets, where `geometry.inscribed_radius` would try 184,756 planes.
        old, new = ([-scipy.spatial.ConvexHull(A).equations[:, -1].max() for A in stack] for stack in (before, after))
        return f"{np.mean(np.divide(new, old)):.1f}"
    (low, high), (new_low, new_high) = (np.array([radius_bounds(A) for A in stack]).T for stack in (before, after))
    return f"{np.mean(new_low / high):.1f} to {np.mean(new_high / low):.1f}"


def tubes(sizes: list[tuple[int, int]], repeats: int, radius: float, methods: dict[str, Any]) -> list[list[str]]:
    """Table 1: means over the tubes of each size, with the printed figures in brackets."""
    lines = []
    for n, m in sizes:
        keys = jax.random.split(jax.random.key(0), repeats)
        A = np.asarray(jax.vmap(instances.tube, (0, None, None, None))(keys, m, n, radius).A)
        plain, rescaled, rescalings, ratio = TABLE_1[n, m]
        for name, method in methods.items():
            progress(f"tubes of {n} × {m}: {name}")
            options = {"method": method, "tol": TOLERANCE, "max_steps": STEP_LIMIT, "history": 1}
            run = jax.jit(jax.vmap(lambda A, options=options: jc.find_feasible(A, **options))).lower(A).compile()
            result, total = timed(run, A)
            seconds, proved = total / repeats, np.sum(result.status == jc.Status.INFEASIBLE)
            cells = [f"{np.mean(result.steps):.2e}", "", ""]
            if "rescaling" in result.history:
                after = unit(A @ np.asarray(result.history["rescaling"][:, 0]))
                cells[1:] = f"{np.mean(result.history['rescalings']):.2f}", growth(A, after)
            printed = {"original": [f"{plain:.2e}"], "rescaling": [f"{rescaled:.2e}", rescalings, ratio]}.get(name, [])
            cells[: len(printed)] = [f"{ours} ({theirs})" for ours, theirs in zip(cells, printed, strict=False)]
            lines.append([f"{n} × {m}", name, f"{proved} of {repeats}", f"{seconds:.3f}", *cells])
    return lines


def main(arguments: list[str] | None = None) -> None:
    """Write the tables and the figures."""
    options = parse(parser_for(__doc__, "three wide tubes of the smallest size"), arguments)
    methods = {"original": jc.methods.VonNeumann(), "rescaling": jc.methods.RescaledVonNeumann(paper=True)}
    with jax.enable_x64():
        progress("the two examples")
        examples = perceptron_example(options.out) + von_neumann_lines(options.out)
        if options.quick:
            lines = tubes([(5, 10)], 3, 0.2, methods)
        else:
            lines = tubes(list(TABLE_1), 20, TUBE_RADIUS, methods | {"our default": jc.methods.RescaledVonNeumann()})
    header = ["Unknowns × rows", "Method", "Certified", "CPU seconds", "Updates", "Rescalings", "Growth of the radius"]
    publish(options.out / "li_terlaky.md", table(["Figure", "Printed", "Ours"], examples), table(header, lines))


if __name__ == "__main__":
    main()
