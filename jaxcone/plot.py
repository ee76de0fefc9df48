"""Pictures of results, with matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcone import Ball, Classifier, Result, SeparationResult, Status

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "matplotlib":
        raise
    raise ModuleNotFoundError(f"{__name__} needs matplotlib: pip install 'jaxcone[plot]'", name=error.name) from None

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

__all__ = ["ball", "convergence", "decision_boundary"]

_ERRORS = ("primal_residual", "dual_residual", "gap", "residual", "upper - lower")
_GRID = 150


def convergence(
    results: Result | Mapping[str, Result], *, columns: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw columns of a `history` against the step, on a log scale unless a value is negative or all are 0.

    Args:
        results: the result of a call with `history=`, or several by their labels. A batch gives a line for each
            instance, in one colour.
        columns: which to draw. A history with both bounds also has `"upper - lower"`. The default is every residual,
            gap and distance between bounds that was recorded, or else `"margin"`.
        ax: where to draw.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    if not named:
        raise ValueError("results: got none, expected at least one")
    curves = [(str(label), *curve) for label, result in named.items() for curve in _curves(result, columns)]
    names = list(dict.fromkeys(name for _, name, _ in curves))
    ax = _axes(ax)
    for label, name, runs in curves:
        text = ": ".join(filter(None, [label, name])) if len(names) > 1 else label or name
        style: dict[str, Any] = {"label": text, "alpha": 1 if len(runs) == 1 else 0.5}
        for steps, values in runs:
            (line,) = ax.plot(steps, values, marker="." if len(steps) <= 40 else None, **style)
            style |= {"label": None, "color": line.get_color()}
    drawn = np.concatenate([values for *_, runs in curves for _, values in runs])
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if (drawn > 0).any() and not (drawn < 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="step", ylabel=names[0] if len(names) == 1 else "error" if set(names) <= set(_ERRORS) else "value")
    ax.legend()
    return ax


def ball(result: Ball, points: Any, radii: Any = None, *, mask: Any = None, ax: Axes | None = None) -> Axes:
    """Draw an enclosing ball in the plane, with its points or discs, and a ring about those that support it.

    Args:
        result: the result of one call of `enclosing_ball`.
        points: shape `(m, 2)`, as given to that call.
        radii: as given to that call.
        mask: as given to that call. What it switches off is not drawn.
        ax: where to draw.
    """
    _check_single(result, (Ball,), "enclosing_ball")
    weights, center = np.asarray(result.weights), np.asarray(result.center)
    points, used = _plane("points", points, mask, len(weights))
    if center.shape != (2,):
        raise ValueError(f"result: got a ball in {center.size} dimensions, expected 2")
    discs = [] if radii is None else zip(points[used], np.broadcast_to(radii, weights.shape)[used], strict=True)
    ax = _axes(ax)
    for point, radius in discs:
        ax.add_patch(Circle(point, radius, color="C0", alpha=0.25, lw=0))
    ax.scatter(points[used, 0], points[used, 1], s=10, color="C0", label="points")
    if np.isfinite(radius := float(result.radius)):
        ax.add_patch(Circle(tuple(center), radius, color="C3", fill=False, lw=2, label=f"radius {radius:.4g}"))
        ax.plot(*center, "+", color="C3")
        _ring_support(ax, points[used], weights[used])
    return _finish(ax, result)


def decision_boundary(
    result: Classifier | SeparationResult, X: Any, labels: Any, *, mask: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw two classes in the plane and the curve where `result.decision` is 0, with an SVM's margin and support.

    A result with no classifier, such as an `INFEASIBLE` one, shows the points alone.

    Args:
        result: the result of one call of `svm` or `separate`, with any kernel but `Precomputed`.
        X: shape `(m, 2)`, as given to that call.
        labels: shape `(m,)`.
        mask: as given to that call. What it switches off is not drawn.
        ax: where to draw.
    """
    _check_single(result, (Classifier, SeparationResult), "svm or separate")
    weights = np.asarray(result.weights if isinstance(result, Classifier) else result.coefficients)
    X, used = _plane("X", X, mask, len(weights))
    if (labels := np.asarray(labels)).shape != weights.shape:
        raise ValueError(f"labels: got shape {labels.shape}, expected {weights.shape}")
    X, labels, weights = X[used], labels[used], weights[used]
    room = 0.1 * (np.ptp(X, axis=0).max() or 1)
    grid = np.meshgrid(*np.linspace(X.min(0) - room, X.max(0) + room, _GRID).T)
    scores = np.asarray(result.decision(np.stack(grid, -1).reshape(-1, 2))).reshape(_GRID, _GRID)
    ax = _axes(ax)
    for place, label in enumerate(np.unique(labels)):
        x1, x2 = X[labels == label].T
        ax.scatter(x1, x2, s=14, color=f"C{place}", marker="o^"[place % 2], label=f"label {label}")
    if int(result.status) not in (Status.INFEASIBLE, Status.INVALID_INPUT) and scores.any():
        ax.contourf(*grid, scores, [-np.inf, 0, np.inf], colors=["C0", "C1"], alpha=0.12, zorder=0)
        _level_curves(ax, grid, scores, [0], "-", "boundary")
        if isinstance(result, Classifier):
            _level_curves(ax, grid, scores, [-1, 1], "--", "margin")
            _ring_support(ax, X, weights)
    return _finish(ax, result)


def _curves(result: Any, columns: str | Sequence[str] | None) -> list[tuple[str, list[tuple[Any, Any]]]]:
    """Each column's name, with the steps and values of each instance."""
    if not isinstance(result, Result):
        raise TypeError(f"results: got {type(result).__name__}, expected the result of a call, or a dict of them")
    _check_concrete(result)
    if result.history is None:
        raise ValueError("results: got no history; pass history=200, say, to the call")
    steps = np.asarray(result.history["step"])
    if not steps.size:
        raise ValueError("results: got an empty batch, expected at least one instance")
    table = {name: np.asarray(column) for name, column in result.history.items() if column.shape == steps.shape}
    if {"lower", "upper"} <= table.keys():
        # Bounds that have met may cross by a rounding.
        table["upper - lower"] = np.maximum(table["upper"] - table["lower"], 0)
    if columns is None:
        columns = [name for name in _ERRORS if name in table] or ["margin"]
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names or not set(names) <= table.keys():
        raise ValueError(f"columns: got {names}, expected some of {sorted(table)}")
    rows = [(index, steps[index] >= 0) for index in np.ndindex(steps.shape[:-1])]
    return [(name, [(steps[index][used], table[name][index][used]) for index, used in rows]) for name in names]


def _check_concrete(result: Result) -> None:
    if isinstance(result.status, jax.core.Tracer):
        raise TypeError("a plot needs a concrete result: return it from jit, vmap or grad first")


def _check_single(result: Any, kinds: tuple[type, ...], call: str) -> None:
    if not isinstance(result, Result) or not isinstance(result, kinds):
        raise TypeError(f"result: got {type(result).__name__}, expected the result of {call}")
    _check_concrete(result)
    if result.status.ndim:
        raise ValueError("result: got a batch, expected one instance, such as jax.tree.map(lambda a: a[0], result)")


def _plane(name: str, points: Any, mask: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and which of them can be drawn."""
    points, mask = np.asarray(points, float), np.ones(count, bool) if mask is None else np.asarray(mask, bool)
    if points.shape != (count, 2):
        raise ValueError(f"{name}: got shape {points.shape}, expected ({count}, 2): the call's points, in the plane")
    if mask.shape != (count,):
        raise ValueError(f"mask: got shape {mask.shape}, expected ({count},)")
    if not (used := mask & np.isfinite(points).all(1)).any():
        raise ValueError(f"{name}: got no finite point in use, expected at least one")
    return points, used


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _level_curves(ax: Axes, grid: Any, scores: np.ndarray, levels: list[int], style: str, label: str) -> None:
    if inside := [level for level in levels if scores.min() < level < scores.max()]:
        ax.contour(*grid, scores, inside, colors="k", linestyles=style, linewidths=1.2)
        ax.plot([], [], "k" + style, lw=1.2, label=label)


def _ring_support(ax: Axes, points: np.ndarray, weights: np.ndarray) -> None:
    # An interior point leaves a trace of weight on every point.
    support = points[weights > 1e-3 * weights.max()]
    ax.scatter(support[:, 0], support[:, 1], s=70, facecolors="none", edgecolors="k", linewidths=0.8, label="support")


def _finish(ax: Axes, result: Result) -> Axes:
    """Give the axes equal scales, and a legend beside the picture that names any status but `SOLVED`."""
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.autoscale_view()
    status = Status(int(result.status))
    ax.legend(title=None if status == Status.SOLVED else status.name, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
