"""Follow a jaxpr from the unknown to its results, through calls, branches and scans."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Literal
from scipy.sparse import csr_array

from jaxcone.backend.jaxprs import Body, ScanLoop, as_call, branches, called, rewritten, trace
from jaxcone.modelling.dependence import Bilinear, Dependence, relation, union
from jaxcone.modelling.operations import results_of


def follow(body: Body, inputs: Sequence[Dependence]) -> list[Dependence]:
    """What is known of a function's results, given what is known of its arguments."""
    jaxpr = body.jaxpr
    constants = [Dependence(c.shape) if isinstance(c, jax.core.Tracer) else Dependence.known(c) for c in body.constants]
    facts = dict(zip(jaxpr.invars, [*constants, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[Dependence]:
        return [Dependence.known(var.val) if isinstance(var, Literal) else facts[var] for var in variables]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        inner, step = called(equation), {"scan": _scan, "cond": _cond, "while": _while}.get(name, results_of)
        # A call on lasting constants is compiled as a whole, and not one operation at a time.
        is_fixed = all(operand.value is not None and operand.support is not None for operand in operands)
        results = (
            _call(name, inner, operands) if inner and (equation.effects or not is_fixed) else step(equation, operands)
        )
        facts.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _call(name: str, body: Body, operands: Sequence[Dependence]) -> list[Dependence]:
    results = follow(body, operands)
    if name.startswith("custom"):
        # The coefficients come from derivatives, and a rule of the function's own may give others than its values do.
        return [one._replace(fault=one.fault or "a custom derivative rule") if one.degree else one for one in results]
    return results


def _while(equation: Any, operands: Sequence[Dependence]) -> list[Dependence]:
    if not any(operand.degree for operand in operands):
        return results_of(equation, operands)
    return [Dependence(var.aval.shape, fault="while") for var in equation.outvars]


def _either(options: Sequence[Dependence], chooser: frozenset[int] = frozenset()) -> Dependence:
    """What holds of an array that may be any of these."""
    degree = max(option.degree for option in options)
    highest = [option for option in options if option.degree == degree]
    return Dependence(
        options[0].shape,
        slopes=functools.reduce(operator.add, (one.rows(0) for one in highest)) if degree == 1 else None,
        products=union(one.products for one in highest),
        fault=highest[0].fault,
        sources=chooser | union(one.sources for one in options),
        factors=chooser | union(one.factors for one in highest),
    )


def _cond(equation: Any, operands: Sequence[Dependence]) -> list[Dependence]:
    (index, *rest), bodies = operands, branches(equation)
    if index.degree:
        return [Dependence(var.aval.shape, fault=index.fault) for var in equation.outvars]
    if index.value is not None:
        return follow(bodies[int(index.value)], rest)
    return [_either(options, index.sources) for options in zip(*(follow(body, rest) for body in bodies), strict=True)]


def _scan(equation: Any, operands: Sequence[Dependence]) -> list[Dependence]:
    """Follow all steps of a scan at once, under `vmap`, with new unknowns for what its body gets from outside."""
    body, length, reverse, fixed, count = ScanLoop.of(equation)
    if not any(operand.degree for operand in operands):
        return results_of(equation, operands)
    kinds = _carried(body, operands, fixed, count)
    if not length:
        return [*operands[fixed : fixed + count], *(Dependence(var.aval.shape) for var in equation.outvars[count:])]
    histories = _histories(equation, operands, kinds)
    inputs, names = _renamed([*operands[:fixed], *histories, *operands[fixed + count :]])
    axes = [None] * fixed + [0] * (len(operands) - fixed)
    types = [jax.ShapeDtypeStruct(one.shape, var.aval.dtype) for one, var in zip(inputs, equation.invars, strict=True)]
    step = Body(rewritten(body.jaxpr, without_cond), body.constants)
    outputs = follow(trace(jax.vmap(lambda *arrays: step(*arrays), axes, axis_size=length), *types)[0], inputs)

    # A new unknown stands for a row of `outer`, or, after the first step, for a row of `inner` among the new ones.
    width, total = next((one.slopes.shape[1] for one in operands if one.slopes is not None), 0), names[-1]
    outer, inner = [], []
    for place, (operand, new) in enumerate(zip(operands, inputs, strict=True)):
        if new.slopes is None:
            continue
        given, back = operand.rows(width), csr_array((new.size, total), dtype=bool)
        if fixed <= place < fixed + count:
            steps = np.arange(new.size).reshape(length, -1)[:: -1 if reverse else 1]
            given = relation(steps[0], np.arange(operand.size), (new.size, operand.size)) @ given
            back = relation(steps[1:], steps[:-1], (new.size, new.size)) @ outputs[place - fixed].rows(total)
        outer.append(given)
        inner.append(back)

    def resolved(rows: csr_array) -> csr_array:
        back = scipy.sparse.vstack(inner, "csr")
        while back.nnz:  # Each round doubles the steps that are looked back over.
            rows, back = rows + rows @ back, back @ back
        return rows @ scipy.sparse.vstack(outer, "csr")

    outside = union(operand.products for operand in operands)
    products = union(output.products for output in outputs) - outside - {_SOME}
    products = outside | {Bilinear(resolved(one.left), resolved(one.right)) for one in products}
    results = []
    for place, (output, var) in enumerate(zip(outputs, equation.outvars, strict=True)):
        kind = kinds[place] if place < count else output
        sources, factors = kind.sources | output.sources, kind.factors | output.factors
        result = Dependence(var.aval.shape, fault=output.fault or kind.fault, sources=sources, factors=factors)
        if output.degree == 1:
            last = np.arange(output.size).reshape(length, -1)[0 if reverse else -1]
            result = result.with_slopes(resolved(output.rows(total)[last] if place < count else output.rows(total)))
        if output.degree == 2:
            result = result._replace(products=products, fault=result.fault if products else "scan")
        results.append(result)
    return results


def without_cond(equation: Any) -> Any:
    """A `cond` as a selection among all its branches. `vmap` would also put a `stop_gradient` before each branch."""
    if equation.primitive.name != "cond" or equation.effects:
        return equation

    def selected(index: Any, *operands: Any) -> list[Any]:
        options = zip(*(branch(*operands) for branch in branches(equation)), strict=True)
        return [jax.lax.select_n(jnp.broadcast_to(index, jnp.shape(cases[0])), *cases) for cases in options]

    return as_call(equation, selected)


_SOME = Bilinear(csr_array((0, 0), dtype=bool), csr_array((0, 0), dtype=bool))
"""The mark of a quadratic carry, before the products of all steps are known."""


def _vague(shape: tuple[int, ...], kind: Dependence) -> Dependence:
    """An array of this shape with the degree and sources of `kind`, and every entry dependent on one unknown."""
    products = frozenset([_SOME] if kind.products else [])
    vague = Dependence(shape, products=products, fault=kind.fault, sources=kind.sources, factors=kind.factors)
    return vague.with_slopes(relation(np.arange(vague.size), 0, (vague.size, 1))) if kind.degree == 1 else vague


def _carried(body: Body, operands: Sequence[Dependence], fixed: int, count: int) -> list[Dependence]:
    """The degree and the sources that each carry has at any step."""

    def vague(operand: Dependence, var: Any) -> Dependence:
        # Source −1 marks all that is not known, so that what lacks it follows from known values alone.
        marked = operand._replace(sources=operand.sources | ({-1} if operand.value is None else set()))
        return _vague(var.aval.shape, marked)

    def summary(kinds: Sequence[Dependence]) -> list[Any]:
        return [(kind.degree, kind.sources, kind.factors) for kind in kinds]

    inputs = list(map(vague, operands, body.arguments))
    while True:
        old = inputs[fixed : fixed + count]
        new = [_vague(pair[0].shape, _either(pair)) for pair in zip(old, follow(body, inputs), strict=False)]
        # A carry's degree may differ from step to step, and the terms of each are then the highest at some step.
        new = [one._replace(factors=one.factors | was.factors) for one, was in zip(new, old, strict=True)]
        if summary(new) == summary(old):
            return new
        inputs[fixed : fixed + count] = new


def _histories(equation: Any, operands: Sequence[Dependence], kinds: Sequence[Dependence]) -> list[Dependence]:
    """Each carry before every step. A counter's values are found by running the scan on stand-ins."""
    body, length, reverse, fixed, count = ScanLoop.of(equation)
    histories = [_vague((length, *kind.shape), kind) for kind in kinds]
    known = [place for place, kind in enumerate(kinds) if -1 not in kind.sources]

    @jax.jit
    def scanned() -> list[Any]:
        pairs = zip(operands, equation.invars, strict=True)
        values = [
            jnp.zeros(v.aval.shape, v.aval.dtype) if one.value is None else jnp.asarray(one.value, v.aval.dtype)
            for one, v in pairs
        ]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            return body(*values[:fixed], *carry, *row)[:count], [carry[place] for place in known]

        return jax.lax.scan(step, values[fixed : fixed + count], values[fixed + count :], length, reverse)[1]

    if known and not body.jaxpr.effects:
        for place, value in zip(known, scanned(), strict=True):
            histories[place] = Dependence.known(value, lasting=False)
    return histories


def _renamed(inputs: Sequence[Dependence]) -> tuple[list[Dependence], np.ndarray]:
    """The inputs with a new unknown for each entry of the affine ones, and where each input's unknowns begin."""
    starts = np.cumsum([0, *(one.size * (one.degree == 1) for one in inputs)])
    renamed = list(inputs)
    for place, one in enumerate(inputs):
        if one.slopes is not None:
            used = np.flatnonzero(np.diff(one.rows(0).indptr))
            renamed[place] = one.with_slopes(relation(used, starts[place] + used, (one.size, starts[-1])))
    return renamed, starts
