"""Why a model is refused: the user's own function and line, the rule that failed, and a form that would work."""

import itertools
import linecache
from pathlib import Path
from typing import Any

import jax

from jaxcone.backend.jaxprs import called
from jaxcone.cones import Nonnegative, SecondOrder
from jaxcone.modelling.convex.curvature import DOMAIN, Breach, Demand
from jaxcone.modelling.convex.definition import Requirement, Slope
from jaxcone.modelling.convex.graph import Step
from jaxcone.modelling.linearity import objection

_LIBRARIES = tuple(f"{folder}{Path('/')}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[2]))

_PRODUCT = (
    "Outside the objective a product has to be a quadratic form in one array, such as u @ u or u @ Q @ u. "
    "For u * log(u) write -jax.scipy.special.entr(u), and for a lower limit on u * v write jc.functions.geo_mean"
)
_COMPARISON = (
    "For a constraint write jc.at_most, jc.at_least or jc.equal. "
    "For a choice between expressions write jnp.maximum, jnp.minimum, abs or jc.functions.huber"
)
_ADVICE = {
    **dict.fromkeys(("mul", "dot_general"), _PRODUCT),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), _COMPARISON),
    **dict.fromkeys(("sort", "top_k"), "For the sum of the largest entries write jc.functions.sum_largest or cvar"),
    **dict.fromkeys(("lu", "cholesky"), "Write jc.functions.log_det for a determinant, and matrix_frac for an inverse"),
    "eigh": "Write jc.functions.max_eigenvalue or min_eigenvalue, or jc.within(jc.PSD(), X)",
    "svd": "Write jc.functions.spectral_norm or nuclear_norm",
    "div": "For a sum of squares over an unknown write jc.functions.quad_over_lin",
    "reduce_prod": "For a product of unknowns write jc.functions.geo_mean",
    "is_finite": "For logsumexp with b or where, give it u + jnp.log(b) or jnp.where(mask, u, -jnp.inf)",
    "logistic": "The logarithm of a sigmoid is concave, as jax.nn.log_sigmoid",
    "pow": "An exponent has to be one known number. For c**u write jnp.exp(jnp.log(c) * u)",
    "stop_gradient": "vmap puts one before each branch of a lax.cond, so there use jnp.where. For a logarithm of a "
    "softmax write u - jax.nn.logsumexp(u)",
    "while": "Use scan, or fori_loop with fixed bounds",
}
_KNOWN = "The manual's page on modelling lists the functions that a model can use"


def _is_users(filename: str | None) -> bool:
    return filename is not None and not filename.startswith(_LIBRARIES)


def _site(step: Step) -> tuple[str | None, str]:
    """The function of JAX's or of ours that the user's code called, if it has a name, and where it did so."""
    for equation in step.origin:
        body = called(equation)
        if equation.primitive.name not in ("scan", "cond") and not (
            body and _is_users(body.jaxpr.debug_info.func_filename)
        ):
            break
    frames: list[Any] = equation.source_info.traceback.frames if equation.source_info.traceback else []
    inside = list(itertools.takewhile(lambda frame: not _is_users(frame.file_name), frames))
    names = [*(frame.function_name for frame in inside[-1:]), str(equation.params.get("name", ""))]
    names += [body.jaxpr.debug_info.func_name] if body and equation.primitive.name.startswith("custom") else []
    name = next((name for name in names if name.isidentifier() and not name.startswith("_")), None)
    if len(inside) == len(frames):
        return name, ""
    frame = frames[len(inside)]
    function, text = frame.function_name.rpartition(".")[2], linecache.getline(frame.file_name, frame.line_num).strip()
    return name, f'\n  File "{frame.file_name}", line {frame.line_num}, in {function}' + (text and f"\n    {text}")


def _name(step: Step) -> str:
    return _site(step)[0] or step.mark.name


def _curvature(step: Step) -> str:
    return "convex" if step.mark.curvature > 0 else "concave"


def unknown_operation(where: str, step: Step) -> ValueError:
    """The error for an operation that is neither linear nor a known function."""
    name, line = _site(step)
    if step.name in ("mul", "dot_general"):
        got = "a product of unknowns"
    elif step.name.startswith("custom") and called(step.origin[-1]):
        got = f"{name or 'a function'}, which has a custom derivative rule"
    else:
        got = objection(step.origin[-1]) or f"{step.name} of the unknown"
        got = got if name in (None, step.name) else f"{name}, which takes {got}"
    expected = "an affine expression, or a function that is known to be convex or concave"
    return ValueError(f"{where}: got {got}, expected {expected}. {_ADVICE.get(step.name, _KNOWN)}.{line}")


def broken_rule(where: str, breach: Breach, outer: Step | None, inner: Step | None, demand: Demand) -> ValueError:
    """The error for a rule that breaks at the step `outer`, or else at a result, through the function `inner`."""
    if outer is None:
        assert inner is not None
        text = _at_result(inner, demand)
    elif isinstance(outer.mark, Requirement):
        text = f"got {outer.mark.fault}, so the rules cannot prove the model convex"
    elif breach.place == DOMAIN:
        text = (
            f"got {outer.mark.name} of an expression that may be negative, where that power is not convex. Write it of "
            "abs(u) or of jc.functions.inv_pos(u), or constrain the unknown by jc.at_least(x, 0)"
        )
    elif outer.mark is None:
        got = f"{_name(inner)}, which is {_curvature(inner)}," if inner else "a product"
        text = f"got {got} in a product of unknowns, expected affine factors. {_PRODUCT}"
    elif inner is None or outer.mark.slopes[breach.place] is Slope.FIXED:
        text = f"got the unknown in argument {breach.place + 1} of {_name(outer)}, which takes a constant there"
    else:
        text = _at_argument(outer, inner, outer.mark.slopes[breach.place])
    lines = dict.fromkeys(_site(step)[1] for step in (outer, inner) if step)
    return ValueError(f"{where}: {text}.{''.join(lines)}")


def _at_result(inner: Step, demand: Demand) -> str:
    got = f"got {_name(inner)}, which is {_curvature(inner)}"
    if isinstance(demand, int):
        got += ", with a negative weight" if inner.mark.curvature == demand else ""
        return f"{got}. The rules minimise only what is convex, and maximise only what is concave, so check its sign"
    if isinstance(demand, Nonnegative):
        return (
            f"{got}, on the wrong side of an inequality. The smaller side has to be convex and the larger side "
            "concave, and a negative weight turns one into the other"
        )
    if isinstance(demand, SecondOrder):
        return (
            f"{got}. A second-order cone takes a concave limit, and a vector that is affine, or convex and nonnegative"
        )
    return f"{got}, expected an affine expression in {demand!r}. Only jc.at_most and jc.at_least take such a function"


def _at_argument(outer: Step, inner: Step, slope: Slope) -> str:
    same, opposite = ("convex", "concave")[:: outer.mark.curvature]
    wanted = {
        Slope.INCREASING: f"be {same}",
        Slope.DECREASING: f"be {opposite}",
        Slope.BY_SIGN: "be affine, or convex and nonnegative, or concave and nonpositive",
        Slope.NONE: "be affine",
    }[slope]
    first, second = _name(inner), _name(outer)
    if first == second and inner.mark is not outer.mark:  # Both are parts of one of JAX's functions.
        first, second = f"{first}, which takes {inner.mark.name}", outer.mark.name
    return (
        f"got {first}, which is {_curvature(inner)}, in an argument of {second}, which is {same} and "
        f"{slope.value}. By the rule of composition that argument has to {wanted}. If the whole is {same} all the "
        "same, write it with other functions, as a norm for the square root of a sum"
    )
