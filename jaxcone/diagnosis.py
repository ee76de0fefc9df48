"""`diagnose`: whether to trust the derivative of a result, for each call that has one."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcone.conic.diagnose import Diagnosis, diagnose_solution
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.solution import Solution
from jaxcone.core.pytrees import PyTree
from jaxcone.core.result import Result
from jaxcone.feasibility.diagnose import diagnose_margin, diagnose_separation
from jaxcone.feasibility.max_margin import MarginResult
from jaxcone.feasibility.separate import SeparationResult
from jaxcone.point_sets.classifier import Classifier
from jaxcone.point_sets.diagnose import diagnose_ball, diagnose_classifier, diagnose_distance
from jaxcone.point_sets.enclosing_ball import Ball
from jaxcone.point_sets.polytope_distance import Distance


class _Diagnoser(NamedTuple):
    """The call that gives a kind of result, its judge, its keywords for data, and its first two arguments if a pair."""

    call: str
    judge: Callable[..., Diagnosis]
    keywords: tuple[str, ...]
    pair: str | None = None


_DIAGNOSERS = {
    Solution: _Diagnoser("solve", diagnose_solution, ("smoothing",)),
    Ball: _Diagnoser("enclosing_ball", diagnose_ball, ("radii", "mask")),
    Distance: _Diagnoser("polytope_distance", diagnose_distance, ("mask",), "(P, Q)"),
    Classifier: _Diagnoser("svm", diagnose_classifier, ("C", "mask"), "(X, labels)"),
    MarginResult: _Diagnoser("max_margin", diagnose_margin, ("cone", "mask")),
    SeparationResult: _Diagnoser("separate", diagnose_separation, ("kernel", "mask"), "(X, labels)"),
}


def diagnose(
    program: Any,
    result: Result | None = None,
    *,
    smoothing: Any = None,
    method: ConicMethod | None = None,
    tol: Any = None,
    max_steps: Any = None,
    mask: PyTree = None,
    radii: Any = None,
    C: Any = None,
    cone: PyTree = None,
    kernel: Any = None,
) -> Diagnosis:
    """Judge the derivative of `result`, which a call gave for `program` and these keywords. For a batch, use `vmap`.

    It costs about as much as a gradient, and has no derivative of its own.

    For a ball, a distance, an SVM or a kernel classifier it repeats the solve, and doubts a result that the repeat does
    not match. These have a kink where a point on the boundary has no weight, or in an SVM the weight `C`. It also
    doubts hulls that meet, a margin of 0, and a kernel classifier with over 1,024 points in its support. In float32
    arithmetic an SVM's derivative loses its digits if the features differ in scale by about 1e4, and `residual` nearly
    always shows that.

    Args:
        program: the `Program` of `solve`, the points of `enclosing_ball`, the pair `(P, Q)` of `polytope_distance`,
            the `A` of `max_margin`, or the pair `(X, labels)` of `svm` or of `separate` with `best_margin`.
        result: what that call returned. A result of `minimize` or `maximize` comes alone, as `diagnose(result)`, in the
            function that solved it. After it has left `jit` or `vmap`, it needs the program of `formulate`.
        smoothing, method, tol, max_steps, mask, radii, C, cone, kernel: as that call had them. None is its default.
    """
    if result is None and isinstance(program, Result):
        if (posed := getattr(program, "_posed", None)) is None:
            raise TypeError(
                "program: got a result that does not know its program, expected diagnose(program, result). A result of "
                "minimize knows it until it leaves jit or vmap, so call diagnose(result) in the function that solves, "
                "and return both"
            )
        program, result = posed.program, posed.result
        smoothing, method = posed.smoothing if smoothing is None else smoothing, method or posed.method
    diagnoser = next((one for kind, one in _DIAGNOSERS.items() if isinstance(result, kind)), None)
    if diagnoser is None:
        raise TypeError(
            f"result: got {type(result).__name__}, expected the Solution that solve returned, or the result of "
            "enclosing_ball, polytope_distance, svm, max_margin or separate"
        )
    call, judge, keywords, pair = diagnoser
    data = {"smoothing": smoothing, "mask": mask, "radii": radii, "C": C, "cone": cone, "kernel": kernel}
    data = {name: value for name, value in data.items() if value is not None}
    for name in data:
        if name not in keywords:
            raise TypeError(f"{name}: got a value, expected None for a result of {call}, which has no such argument")
    if pair and not (isinstance(program, tuple | list) and len(program) == 2):
        raise TypeError(f"program: got {type(program).__name__}, expected the pair {pair} that {call} was given")
    limits = {} if isinstance(result, Solution) else {"tol": tol, "max_steps": max_steps}
    return judge(*(program if pair else [program]), result, method=method, **limits, **data)
