"""Find convex functions in a graph by what its steps compute. The name of a function counts for nothing.

A composite of JAX's, such as `logaddexp`, is compared step by step with a trace of the installed version's own.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxcone.backend.jaxprs import trace
from jaxcone.modelling.convex import atoms
from jaxcone.modelling.convex.graph import Graph, Kind, ModelNode, Step
from jaxcone.modelling.convex.quadratics import quadratic
from jaxcone.modelling.convex.views import Axis, View, arranged, exponent, named
from jaxcone.modelling.linearity import linear_operands


class Meaning(NamedTuple):
    """A function of some nodes that equals a step's result."""

    function: Callable[..., Array]
    operands: list[ModelNode]
    is_optional: bool = False


def recognise(graph: Graph, step: Step) -> None:
    """Restate a step in terms of convex functions, if it is one."""
    if linear_operands(step.origin[-1], step.varying) is None:
        for result in step.results:
            result.kind |= Kind.CURVED
    if len(step.results) != 1 or step.mark is not None:
        return
    if Kind.CURVED in (result := step.results[0]).kind and jnp.issubdtype(result.aval.dtype, jnp.floating):
        root = View(result, named(result.aval.shape))
        if meaning := _composite(root) or _logsumexp(root) or _quadratic(root) or _power(root) or _primitive(root):
            graph.restate(step, *meaning)


def _applied(function: Callable[..., Array], root: View, views: list[View], *groups: list[Axis]) -> Meaning:
    """`function` of these views, each with the axes of `root` and then one for each group."""

    def restated(*arrays: Array) -> Array:
        pairs = zip(arrays, views, strict=True)
        return function(*(arranged(array, view.axes, root.axes, *groups) for array, view in pairs))

    return Meaning(restated, [view.node for view in views])


def _absolute(u: Array) -> Array:
    return atoms.norm(atoms.as_real(u[..., None])) if jnp.iscomplexobj(u) else atoms.absolute(u)


def _logaddexp(u: Array, v: Any) -> Array:
    return atoms.logsumexp(atoms.entries(u, v))


_ENTRYWISE: dict[str, Callable[..., Array]] = {
    "abs": _absolute,
    "exp": atoms.exp,
    "expm1": lambda u: atoms.exp(u) - 1,
    "exp2": lambda u: atoms.exp(math.log(2) * u),
    "log": atoms.log,
    "log2": lambda u: atoms.log(u) / math.log(2),
    "log1p": atoms.log1p,
    "max": lambda u, v: atoms.largest(atoms.entries(u, v)),
    "min": lambda u, v: atoms.least(atoms.entries(u, v)),
}


def _primitive(root: View) -> Meaning | None:
    if root.name not in (*_ENTRYWISE, "div", "reduce_max", "reduce_min"):
        return None
    operands, reduced = root.expanded()
    if root.name == "max":
        # A norm ends in a maximum with 0, and a reduction with `initial` in one with −inf.
        for limit, other in (operands, operands[::-1]):
            inner = other.expanded()[0][0] if other.name == "reduce_max" else other
            if limit.number == -jnp.inf or (limit.number == 0 and inner.name == "abs"):
                return _applied(lambda u: u, root, [other])
    if root.name in _ENTRYWISE:
        return _applied(_ENTRYWISE[root.name], root, operands)
    if root.name == "div" and not operands[0].node.varies:
        return _applied(lambda c, u: c * atoms.power(-1.0)(u), root, operands)
    if root.name == "reduce_max" and operands[0].name == "abs" and not operands[0].operands()[0].is_complex:
        return _applied(atoms.largest_absolute, root, operands[0].operands(), reduced)
    if root.name in ("reduce_max", "reduce_min"):
        return _applied(atoms.largest if root.name == "reduce_max" else atoms.least, root, operands, reduced)
    return None


def _power(root: View) -> Meaning | None:
    if (p := exponent(root)) is None:
        return None
    base = root.operands()[0]
    if p in (0, 1):
        return _applied(lambda u: u if p else jnp.ones_like(u), root, [base])
    if 0 < p < 1 and base.name == "reduce_sum":
        (powers,), summed = base.expanded()
        if (q := exponent(powers)) and abs(p * q - 1) < 1e-7 and (inner := powers.operands()[0]).name == "abs":
            vector = [inner] if inner.operands()[0].is_complex else inner.operands()
            return _applied(atoms.p_norm(q), root, vector, summed)
    if p > 1 and base.name == "abs" and not base.operands()[0].is_complex:
        return _applied(atoms.absolute_power(p), root, base.operands())
    return _applied(atoms.absolute_power(p) if p > 1 and p % 2 == 0 else atoms.power(p), root, [base])


def _quadratic(root: View) -> Meaning | None:
    """A sum of squares, or its square root. A constant multiple of one is left to the rules for weights."""
    is_norm = exponent(root) == 0.5
    if root.name in ("neg", "div") or (root.name == "mul" and not all(one.node.varies for one in root.operands())):
        return None
    found = quadratic(root.operands()[0] if is_norm else root)
    if found is None:
        return None

    def restated(*arrays: Array) -> Array:
        weight, vectors = found.as_squares(*arrays)
        value = atoms.norm(vectors) if is_norm else atoms.squared_norm(vectors)
        if found.is_weighted:
            value = (jnp.sqrt(weight) if is_norm else weight) * value
        return arranged(value, found.axes, root.axes)

    return Meaning(restated, found.operands, found.is_optional and not is_norm)


def _exponentials(view: View) -> tuple[View, list[Axis]] | None:
    """The argument of log(sum(exp(·))), and the axes of the sum."""
    if view.name != "log":
        return None
    (total,) = view.operands()
    total = total.operands()[0] if total.name == "abs" else total
    if total.name != "reduce_sum":
        return None
    (terms,), summed = total.expanded()
    return (terms.operands()[0], summed) if terms.name == "exp" else None


def _logsumexp(root: View) -> Meaning | None:
    """log(sum(exp(u − m))) + m is the same function for any shift m that is equal along the sum."""
    if found := _exponentials(root):
        return _applied(atoms.logsumexp, root, [found[0]], found[1])
    for logarithm, shift in (root.operands(), root.operands()[::-1]) if root.name == "add" else ():
        if (found := _exponentials(logarithm)) and found[0].name == "sub" and found[0].operands()[1] == shift:
            return _applied(atoms.logsumexp, root, found[0].operands()[:1], found[1])
    return None


_COMPOSITES: list[tuple[Callable[..., Array], Callable[..., Array], int]] = [
    (jnp.logaddexp, _logaddexp, 2),
    (lambda u: jnp.log1p(jnp.exp(u)), lambda u: _logaddexp(u, 0), 1),
    (lambda u: jnp.log(1 + jnp.exp(u)), lambda u: _logaddexp(u, 0), 1),
    (lambda u, v: jnp.log(jnp.exp(u) + jnp.exp(v)), _logaddexp, 2),
    (special.entr, atoms.entr, 1),
    (special.rel_entr, atoms.rel_entr, 2),
    (special.kl_div, atoms.kl_div, 2),
]
"""Functions that act entry by entry, what each is restated as, and its number of arguments."""


@functools.cache
def _templates(dtype: Any) -> list[tuple[Graph, Callable[..., Array]]]:
    def graph(function: Callable[..., Array], count: int) -> Graph:
        body, _ = trace(lambda *arrays: function(*arrays), *[jax.ShapeDtypeStruct((), dtype)] * count)
        return Graph(body, [ModelNode(var.aval, Kind.VARYING) for var in body.arguments], lambda *_: None)

    return [(graph(function, count), restated) for function, restated, count in _COMPOSITES]


def _composite(root: View) -> Meaning | None:
    for template, restated in _templates(root.node.aval.dtype):
        bound: dict[ModelNode, View] = {}
        if all(_agreements(View.of(template.outputs[0], ()), root, bound)):
            return _applied(restated, root, [bound[node] for node in template.inputs])
    return None


def _agreements(pattern: View, view: View, bound: dict[ModelNode, View]) -> Iterator[bool]:
    """Comparisons that all hold if `view` is computed as `pattern` is. `bound` gains what each node stands for."""
    if pattern.node.value is not None:
        yield repr(view.number) == repr(pattern.number)  # NaN is to equal NaN.
    elif pattern.node.step is None:
        yield bound.setdefault(pattern.node, view) == view
    elif bound.get(pattern.node) != view:
        yield view.name == pattern.name and view.params == pattern.params
        for pair in zip(pattern.operands(), view.operands(), strict=True):
            yield from _agreements(*pair, bound)
        bound[pattern.node] = view
