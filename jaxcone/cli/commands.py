"""`solve`, `ball` and `svm`, each on one file."""

import contextlib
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
from jaxcone.cli.timing import Stopwatch
from jaxcone.conic.chordal.patterns import annotated, patterns_of
from jaxcone.core.status import Status
from jaxcone.exchange.padding import pad_to, padded_points
from jaxcone.exchange.solving import is_undecided, solve_once
from jaxcone.io.source import parse_number

_LARGE, _MOST_PADDED = 2**19, 2**16
_WITH_POINT = (Status.SOLVED, Status.INACCURATE, Status.MAX_STEPS)
_ADVICE = {
    Status.INACCURATE: "progress stopped short of the tolerance; this is the best point found. Try a larger --tol",
    Status.MAX_STEPS: "the step limit came first; this is the best point found. Try a larger --max-steps or --tol",
    Status.INVALID_INPUT: "the coordinates are too large to square",
}


def solve(path: str, options: Namespace, watch: Stopwatch) -> Report:
    """Solve the program in a file."""
    program, names = jc.io.read_named(path, dual=options.dual, sparse=True, **_reading(options))

    def run(form: jc.Program, **keywords: Any) -> Any:
        return _run(jc.solve, options, watch, annotated(form, patterns_of(form)), **keywords)

    result = solve_once(program, run, method=options.method, max_bytes=options.max_bytes)
    figures = _figures(result, "value", "primal_residual", "dual_residual", "gap")
    sides = ("the dual", "the file's primal") if options.dual else ("the program", "its dual")
    advice = {
        Status.INFEASIBLE: f"a certificate shows that no point meets the constraints of {sides[0]}",
        Status.UNBOUNDED: f"the objective of {sides[0]} improves without limit, so {sides[1]} is infeasible",
        Status.INVALID_INPUT: "the objective is not convex (concave, to maximise), or the data are not finite",
    }
    if is_undecided(result):
        advice |= dict.fromkeys(_WITH_POINT, f"{sides[0]} is infeasible or unbounded; the solver could not tell which")
    return _report(path, result, watch, figures, "x", named(names, result.x), advice)


def ball(path: str, options: Namespace, watch: Stopwatch) -> Report:
    """Enclose the points or balls of a file."""
    has_radii = options.radii is not None
    X, column, names = _read_points(path, options, options.radii if has_radii else options.label)
    if has_radii and (column.dtype.kind != "f" or (column < 0).any()):
        raise ValueError(f"{path}: the column of --radii has to hold numbers that are not negative")
    result = _on_points(jc.enclosing_ball, X, column if has_radii else None, options, watch)
    figures = {"points": len(X), **_figures(result, "radius", "lower_bound")}
    return _report(path, result, watch, figures, "center", named(names, result.center[: X.shape[1]]), {})


def svm(path: str, options: Namespace, watch: Stopwatch) -> Report:
    """Separate the two classes of a file."""
    X, labels, names = _read_points(path, options, options.label)
    positive, is_positive = _positive_class(path, labels, options.positive)
    result = _on_points(jc.svm, X, is_positive, options, watch, C=options.C)
    w, figures = result.w[: X.shape[1]], {"points": len(X), "positive_label": positive}
    if result.status in _WITH_POINT:
        errors = np.sum((X @ w + result.b > 0) != is_positive)
        bound = "margin_bound" if math.isinf(options.C) else "lower_bound"
        figures |= {**_figures(result, "margin", "value", bound), "training_errors": errors, "b": result.b}
    advice = {Status.INFEASIBLE: "the convex hulls of the two classes meet, so no slab separates them. Try -C 1"}
    return _report(path, result, watch, figures, "w", named(names, w), advice)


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


def _on_points(call: Any, X: np.ndarray, column: Any, options: Namespace, watch: Stopwatch, **keywords: Any) -> Any:
    """Run `call` on a table. With the default method, a small one is padded to a common shape."""
    if options.method is not None or X.size > _MOST_PADDED or X.shape[1] > 64:
        return _run(call, options, watch, X, column, method=options.method, **keywords)
    X, mask = padded_points(X)
    return _run(call, options, watch, X, None if column is None else pad_to(column, len(X)), mask=mask, **keywords)


def _run(call: Any, options: Namespace, watch: Stopwatch, *data: Any, mask: Any = None, **keywords: Any) -> Any:
    """Run `call`, and show its steps if the data are large. Only XLA reports steps, and it compiles far longer."""
    function = _jitted(call, tol=options.tol, max_steps=options.max_steps, **keywords)
    is_long = sum(map(np.size, jax.tree.leaves(data))) > _LARGE or choice.chosen.value == "xla"
    with watch.line.steps() if is_long and choice.chosen.value != "native" else contextlib.nullcontext():
        return watch.run(function, *data, **({} if mask is None else {"mask": mask}))


@functools.lru_cache(maxsize=4)
def _jitted(call: Callable[..., Any], **keywords: Any) -> Callable[..., Any]:
    """`call` with these keywords as one function for a whole run, so that files of one shape are compiled once."""
    return jax.jit(functools.partial(call, **keywords))


def _figures(result: Any, *fields: str) -> dict[str, Any]:
    return {field: getattr(result, field) for field in fields}


def _report(path: str, result: Any, watch: Stopwatch, figures: Any, title: str, point: Any, advice: Any) -> Report:
    status = Status(int(result.status))
    solution = point if status in _WITH_POINT else {}
    return Report(path, status, figures, solution, title, (_ADVICE | advice).get(status, ""), int(result.steps), watch)
