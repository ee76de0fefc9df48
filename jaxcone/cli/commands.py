"""`solve`, `ball` and `svm`, each on one file."""

import contextlib
import dataclasses
import functools
import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcone as jc
from jaxcone.backend import choice
from jaxcone.cli.report import Report, named
from jaxcone.cli.terminal import StatusLine
from jaxcone.cli.timing import Timed, timed
from jaxcone.conic.exchange.densely import solve_once
from jaxcone.conic.exchange.padding import padded, rounded
from jaxcone.core.status import Status
from jaxcone.io.source import parse_number

_LARGE = 2**19
_WITH_POINT = (Status.SOLVED, Status.INACCURATE, Status.MAX_STEPS)
_ADVICE = {
    Status.INACCURATE: "progress stopped short of the tolerance; this is the best point found. Try a larger --tol",
    Status.MAX_STEPS: "the step limit came first; this is the best point found. Try a larger --max-steps or --tol",
}


def solve(path: str, options: Namespace, line: StatusLine) -> Report:
    """Solve a program."""
    program, names = jc.io.read_named(path, dual=options.dual, sparse=True, **_reading(options))
    run = solve_once(
        program, lambda form: _solved(form, options, line), lambda run: run.result.status, options.max_bytes
    )
    figures = _figures(run, "value", "primal_residual", "dual_residual", "gap")
    sides = ("the dual", "the file's primal") if options.dual else ("the program", "its dual")
    advice = {
        Status.INFEASIBLE: f"a certificate shows that no point meets the constraints of {sides[0]}",
        Status.UNBOUNDED: f"the objective of {sides[0]} improves without limit, so {sides[1]} is infeasible",
        Status.INVALID_INPUT: "the objective is not convex (concave, to maximise), or the data are not finite",
    }
    return _report(path, run, figures, "x", named(names, run.result.x), advice)


def ball(path: str, options: Namespace, line: StatusLine) -> Report:
    """Enclose points or balls."""
    has_radii = options.radii is not None
    X, column, names = _read_points(path, options, options.radii if has_radii else options.label)
    if has_radii and (column.dtype.kind != "f" or (column < 0).any()):
        raise ValueError(f"{path}: the column of --radii has to hold numbers that are not negative")
    run = _on_points(jc.enclosing_ball, X, column if has_radii else None, options, line)
    figures = {"points": len(X), **_figures(run, "radius", "lower_bound")}
    advice = {Status.INVALID_INPUT: "the coordinates are too large to square"}
    return _report(path, run, figures, "center", named(names, run.result.center[: X.shape[1]]), advice)


def svm(path: str, options: Namespace, line: StatusLine) -> Report:
    """Separate two classes."""
    X, labels, names = _read_points(path, options, options.label)
    positive, is_positive = _positive_class(path, labels, options.positive)
    run = _on_points(jc.svm, X, is_positive, options, line, C=options.C)
    result = dataclasses.replace(run.result, w=run.result.w[: X.shape[1]])
    figures = {"points": len(X), "positive_label": positive}
    if result.status in _WITH_POINT:
        errors = np.sum((X @ result.w + result.b > 0) != is_positive)
        bound = "margin_bound" if math.isinf(options.C) else "lower_bound"
        figures |= {**_figures(run, "margin", "value", bound), "training_errors": errors, "b": result.b}
    advice = {
        Status.INFEASIBLE: "the convex hulls of the two classes meet, so no slab separates them. Try -C 1",
        Status.INVALID_INPUT: "the coordinates are too large to square",
    }
    return _report(path, run, figures, "w", named(names, result.w), advice)


def _reading(options: Namespace) -> dict[str, Any]:
    return {key: getattr(options, key) for key in ("format", "encoding", "max_bytes")}


def _read_points(path: str, options: Namespace, label: int | str | None) -> tuple[np.ndarray, Any, Any]:
    table = {key: getattr(options, key) for key in ("columns", "delimiter", "decimal", "header", "comments")}
    reading = _reading(options)
    if getattr(options, "radii", None) is not None:
        # A LIBSVM file would give its labels for the radii.
        reading["format"] = "table"
    return jc.io.read_points(path, label=label, **table, **reading)


def _positive_class(path: str, labels: np.ndarray, chosen: str | None) -> tuple[Any, np.ndarray]:
    """The label on the positive side, which is the larger of two unless one is `chosen`, and which points have it."""
    numeric = labels.dtype.kind == "f"
    classes = [int(kind) if numeric and kind.is_integer() else kind for kind in np.unique(labels).tolist()]
    listed = ", ".join(map(repr, classes[:6])) + (", ..." if len(classes) > 6 else "")
    if len(classes) == 1:
        raise ValueError(f"{path}: every label is {listed}, expected two classes; choose the column with --label")
    if chosen is None and len(classes) > 2:
        fix = "choose the column with --label, or one class with --positive"
        raise ValueError(f"{path}: got {len(classes)} different labels ({listed}), expected two; {fix}")
    wanted = classes[-1] if chosen is None else parse_number(chosen) if numeric else chosen
    if wanted not in classes:
        raise ValueError(f"{path}: --positive got {chosen!r}, expected one of the labels {listed}")
    return classes[classes.index(wanted)], labels == wanted


def _solved(program: jc.Program, options: Namespace, line: StatusLine) -> Timed:
    """A small program is rounded up to a common shape, unless it then stalls."""
    if options.method is None and (larger := padded(program)):
        run = _run(jc.solve, (larger.program,), options, line, method=jc.methods.InteriorPoint())
        if run.result.status != Status.INACCURATE:
            return run._replace(result=larger.cut(run.result))
    return _run(jc.solve, (program,), options, line)


def _on_points(call: Any, X: np.ndarray, column: Any, options: Namespace, line: StatusLine, **more: Any) -> Timed:
    """A small table gains masked rows and coordinates of 0, up to a common shape."""
    shape = rounded(len(X), 256, 4), rounded(X.shape[1], 4, 4)
    if options.method is not None or math.prod(shape) > 2**18 or shape[1] > 64:
        return _run(call, (X, column), options, line, **more)
    rows, columns = ((0, large - own) for large, own in zip(shape, X.shape, strict=True))
    data = np.pad(X, (rows, columns)), None if column is None else np.pad(column, rows), np.arange(shape[0]) < len(X)
    return _run(call, data, options, line, **more)


def _run(call: Any, data: tuple[Any, ...], options: Namespace, line: StatusLine, **more: Any) -> Timed:
    """Only XLA reports its steps, and it takes far longer to compile. So they are shown only for large data."""
    function = _jitted(call, **{"method": options.method, "tol": options.tol, "max_steps": options.max_steps} | more)
    is_long = sum(map(np.size, jax.tree.leaves(data))) > _LARGE or choice.chosen.value == "xla"
    with line.steps() if is_long and choice.chosen.value != "native" else contextlib.nullcontext():
        return timed(function, *data, line=line)


@functools.lru_cache(maxsize=4)
def _jitted(call: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """One function for a whole run, so that files of one shape are compiled once. A third argument is a mask."""
    return jax.jit(lambda *data: call(*data[:2], **dict(zip(["mask"], data[2:], strict=False)), **keywords))


def _figures(run: Timed, *fields: str) -> dict[str, Any]:
    return {field: getattr(run.result, field) for field in fields}


def _report(
    path: str, run: Timed, figures: dict[str, Any], title: str, point: dict[str, float], advice: dict[Status, str]
) -> Report:
    status = Status(int(run.result.status))
    solution = point if status in _WITH_POINT else {}
    return Report(path, status, figures, solution, title, (_ADVICE | advice).get(status, ""), run)
