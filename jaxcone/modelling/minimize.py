"""`minimize` and `maximize`: solve a model, and give the result in the user's own terms."""

import dataclasses
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.graft import graft
from jaxcone.backend.meshes import explicit_again
from jaxcone.backend.relaid import batchable
from jaxcone.backend.varying import all_varying_axes
from jaxcone.conic.chordal.patterns import annotated
from jaxcone.conic.sensitivity import Answer, differentiable
from jaxcone.conic.solution import Hidden, Posed, Solution
from jaxcone.conic.solve import solve
from jaxcone.conic.standard_form import checked
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import PyTree, where
from jaxcone.core.status import Status, has_derivative, has_status
from jaxcone.modelling.formulate import Formulation, formulation
from jaxcone.modelling.model import Constraints, Model, Objective
from jaxcone.modelling.reuse import reused
from jaxcone.modelling.traced import is_compiling


def minimize(objective: Objective, constraints: Constraints = None, *, like: PyTree, **options: Any) -> Solution:
    """Minimise `objective(z)` subject to `constraints(z)`, over pytrees z shaped as `like`.

    Both functions may close over anything, and the result is differentiable in it. Its `x` is shaped as `like`, and its
    `y` and `s` have the structure of the constraints.

    Args:
        objective: gives a scalar that is convex in z by the rules of disciplined convex programming. If a traced weight
            or a quadratic term makes it not convex, the status is `INVALID_INPUT`.
        constraints: gives any pytree of `equal`, `at_most`, `at_least`, `between`, `norm_at_most` and `within`.
        like: arrays, of which only the shapes and the dtypes count, and `Symmetric` or `Hermitian` matrices.
        options: the keywords of `solve`. A `start` is an earlier result of this call, or a guess shaped as `like`.

    Raises:
        ValueError: while tracing, if the rules cannot prove the model convex. It names the line and the rule.

    Example:
        >>> median = minimize(lambda z: jnp.abs(z - jnp.array([1.0, 2.0, 9.0])).sum(), like=0.0)
        >>> print(median.status, round(float(median.x), 4))
        SOLVED 2.0
    """
    return _optimize(Model.of(objective, constraints, like, maximize=False, varying=_varying(options)), options)


def maximize(objective: Objective, constraints: Constraints = None, *, like: PyTree, **options: Any) -> Solution:
    """Maximise a concave `objective(z)` subject to `constraints(z)`. The arguments are those of `minimize`."""
    return _optimize(Model.of(objective, constraints, like, maximize=True, varying=_varying(options)), options)


def _varying(options: dict[str, Any]) -> frozenset[Any]:
    """The axes of a `shard_map` over which the options vary, as the solution then does."""
    leaves = jax.tree.leaves((options, [getattr(options.get("start"), field, None) for field in "xsy"]))
    return all_varying_axes([leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)])


def _optimize(model: Model, options: dict[str, Any]) -> Solution:
    posed = (None if is_compiling() else reused(model)) or formulation(model, None, whiten=True)
    if (start := options.get("start")) is not None:
        if all(hasattr(start, field) for field in "xsy"):
            x, rest = posed.outline.unknown.flat("start.x", start.x), (start.s, start.y, getattr(start, "hidden", None))
        else:
            x, rest = posed.outline.unknown.flat("start", start), None
        x, pair = _started(posed, x, rest)
        options["start"] = x if pair is None else SimpleNamespace(x=x, s=pair[0], y=pair[1])
    found = solve(annotated(posed.program, posed.patterns), **options)
    if posed.epigraphs and posed.epigraphs.has_traced_weight and options.get("smoothing") is None:
        point, usable = jax.lax.stop_gradient((found.x, found.s, found.y)), has_derivative(vars(found)["status"])
        x, s, y, value = graft((*point, found.value), _with_any_weight, posed, point, usable)
        found = dataclasses.replace(found, x=x, s=s, y=y, value=value)
    result = _restored(posed, found)
    found = dataclasses.replace(found, hidden=_hidden(posed, found.x, found))
    return result.remembering(Posed(posed.program, found, options.get("smoothing"), options.get("method")))


def _with_any_weight(posed: Formulation, point: tuple[Array, PyTree, PyTree], usable: Array) -> Answer:
    """The derivatives of the solution, also in a function's weight that is 0."""
    assert posed.epigraphs is not None
    (z, s, y), program, basis = jax.lax.stop_gradient(point), posed.program, posed.basis
    whole = z if basis is None else dot(basis, z)
    without_weight = batchable(posed.epigraphs.without_weight)
    tight, slope = explicit_again(without_weight, posed.constants, whole.astype(posed.outline.unknown.dtype), usable)
    c, offset = program.c + (slope if basis is None else dot(slope, basis)), program.offset - dot(slope, whole)
    program = dataclasses.replace(program, c=c, offset=offset)
    move = (tight - whole).astype(z.dtype)
    move = move if basis is None else jnp.linalg.solve(basis.astype(z.dtype), move)
    return differentiable(checked(program), (z + move, s, y), usable, None)


def _hidden(posed: Formulation, x: Array, found: Solution) -> Hidden | None:
    """The program's own point, unless the user's is no more than that in another shape."""
    outline = posed.outline
    is_packed = outline.complex_leaves or any(one.is_complex or one.is_mirrored for one in outline.unknown.leaves)
    differs = posed.epigraphs or is_packed
    return Hidden(x, found.s, found.y, outline.unknown.size, outline.expressions) if differs else None


@jax.jit
@batchable
def _restored(posed: Formulation, found: Solution) -> Solution:
    outline, epigraphs, s, y = posed.outline, posed.epigraphs, found.s, found.y
    whole = found.x if posed.basis is None else dot(posed.basis.astype(found.x.dtype), found.x)
    x = whole[: outline.unknown.size]
    value, is_point = found.value, has_derivative(found.status) | has_status(found.status, Status.MAX_STEPS)
    if posed.objective is not None:
        written = posed.objective(jax.lax.stop_gradient(whole).astype(outline.unknown.dtype)).astype(value.dtype)
        value = graft(jnp.where(is_point, written, value), lambda value: value, value)
    if epigraphs:
        s = epigraphs.slacks(posed.constants, x.astype(outline.unknown.dtype), s, is_point)
        y = epigraphs.duals(posed.program.cone, y, posed.rates)
    return dataclasses.replace(
        found,
        x=outline.unknown.shaped(x),
        s=outline.as_complex(s),
        y=outline.as_complex(y),
        value=value,
        fault=found.fault if posed.fault is None else where(posed.fault == 0, found.fault, posed.fault),
        hidden=jax.lax.stop_gradient(_hidden(posed, whole, found)),
    )


@jax.jit
@batchable
def _started(posed: Formulation, x: Array, rest: tuple[PyTree, PyTree, Hidden | None] | None) -> tuple[Array, Any]:
    """The program's unknown for the user's `x`, and its slack and dual if the `rest` of an earlier result has them."""
    (posed, x), pair = jax.lax.stop_gradient((posed, x)), rest and tuple(map(posed.outline.as_real, rest[:2]))
    if epigraphs := posed.epigraphs:
        hidden = rest and rest[2]
        shapes = jax.tree.map(jnp.shape, (posed.program.c, posed.program.b))
        if pair and hidden and jax.tree.map(jnp.shape, (hidden.x, hidden.s)) == shapes:
            x = jnp.concatenate([x, hidden.x[len(x) :].astype(x.dtype)])
            pair = epigraphs.merged(pair[0], hidden.s), epigraphs.merged(pair[1], hidden.y)
        else:
            x, pair = epigraphs.completed(posed.constants, x), None
    return x if posed.basis is None else jnp.linalg.solve(posed.basis, x), pair
