"""What one operation, other than a call or a loop, makes of what is known about its operands."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcone.modelling.dependence import Bilinear, Dependence, relation, union
from jaxcone.modelling.host import evaluated
from jaxcone.modelling.linear_rules import RULES, Use, by_contraction
from jaxcone.modelling.linearity import POWERS, linear_operands, objection
from jaxcone.modelling.slopes import accumulation, mixed, mixing

_FILLS_IN = ("dot_general", "conv_general_dilated", "bcoo_dot_general", "cumsum")
"""The operations through which following a traced constant's zeros would cost more than it could save."""


def results_of(equation: Any, operands: Sequence[Dependence]) -> list[Dependence]:
    """What is known of each of an equation's results."""
    name, sources = equation.primitive.name, union(operand.sources for operand in operands)
    blanks = [Dependence(var.aval.shape, sources=sources) for var in equation.outvars]
    varying = [k for k, operand in enumerate(operands) if operand.degree]
    if not varying:
        return _constants(equation, operands, blanks)

    def faulty(fault: str) -> list[Dependence]:
        return [blank._replace(fault=fault) for blank in blanks]

    if fault := next((operand.fault for operand in operands if operand.fault), None):
        return faulty(fault)
    if not all(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars):
        return faulty(name)
    if fault := objection(equation):
        return faulty(fault)
    if name in POWERS and varying == [0]:
        power = _power(equation, operands)
        if power not in (1, 2) or power * operands[0].degree > 2:
            return faulty("a power" if power is None else f"a power of {power * operands[0].degree:g}")
        return [operands[0] if power == 1 else _product(equation, operands[0], operands[0], blanks[0])]
    if name in ("mul", "dot_general") and len(varying) == 2:
        if max(operand.degree for operand in operands) > 1:
            return faulty("a product of three or more unknowns")
        return [_product(equation, operands[0], operands[1], blanks[0])]

    if (linear := linear_operands(equation, varying)) is None:
        return faulty(name)
    rule, data = linear
    degree = max(operand.degree for operand in operands)
    highest = [operand for operand in operands if operand.degree == degree]
    factors = [*(one.factors for one in highest), *(one.sources for k, one in enumerate(operands) if k not in data)]
    blanks = [blank._replace(factors=union(factors)) for blank in blanks]
    if degree == 2:
        return [blank._replace(products=union(one.products for one in highest)) for blank in blanks]
    if name == "cumsum":
        return [accumulation(equation, operands[0], blanks[0])]
    if rule is None or (links := rule.links(Use(equation, operands, data))) is None:
        # Every entry is taken to depend on every unknown of the operands.
        width, used = highest[0].width, np.unique(np.concatenate([one.rows(0).indices for one in highest]))
        every = Dependence((1,)).with_slopes(relation(0, used, (1, width)))
        return [mixed(relation(np.arange(blank.size), 0, (blank.size, 1)), [every], blank) for blank in blanks]
    return [mixed(mixing(some, blank, operands), operands, blank) for blank, some in zip(blanks, links, strict=True)]


def _power(equation: Any, operands: Sequence[Dependence]) -> float | None:
    if len(operands) == 1:
        return equation.params.get("y", 2)
    powers: Any = [] if operands[1].value is None else np.unique(operands[1].value)
    return float(powers[0]) if len(powers) == 1 and operands[0].shape == equation.outvars[0].aval.shape else None


def _product(equation: Any, first: Dependence, second: Dependence, blank: Dependence) -> Dependence:
    """The product of two affine arrays. It is affine itself if no unknown meets another."""
    pair, entries = (first, second), np.arange(blank.size).reshape(blank.shape)
    numbers = [np.arange(one.size).reshape(one.shape) for one in pair]
    terms: np.ndarray
    if equation.primitive.name == "dot_general":
        numbers = [
            by_contraction(index, equation.params["dimension_numbers"], side) for side, index in enumerate(numbers)
        ]
        batch, _, inner = numbers[0].shape
        terms, count = np.arange(batch * inner).reshape(batch, 1, inner), batch * inner
    else:
        terms, count = entries, blank.size
    left, right = (
        relation(terms, index, (count, one.size)) @ one.rows(0) for index, one in zip(numbers, pair, strict=True)
    )
    if np.any((np.diff(left.indptr) > 0) & (np.diff(right.indptr) > 0)):
        return blank._replace(products=frozenset([Bilinear(left, right)]), factors=first.factors | second.factors)
    slopes = left + right
    if equation.primitive.name == "dot_general":
        slopes = relation(entries.reshape(batch, -1, 1), terms, (blank.size, count)) @ slopes
    return blank._replace(factors=blank.sources).with_slopes(slopes)


def _constants(equation: Any, operands: Sequence[Dependence], blanks: list[Dependence]) -> list[Dependence]:
    """The results of an operation on constants: their values if these are known, and which entries stay 0."""
    name = equation.primitive.name
    if not equation.effects and all(operand.value is not None for operand in operands):
        # A random key cannot be converted, not even to its own type.
        pairs = zip((one.value for one in operands), (var.aval.dtype for var in equation.invars), strict=True)
        values = evaluated(equation, [one if one.dtype == dtype else one.astype(dtype) for one, dtype in pairs])
        lasting = all(operand.support is not None for operand in operands)
        blanks = [Dependence.known(value, lasting=lasting) for value in values]
        if lasting:
            return blanks
    rule = None if name in _FILLS_IN or objection(equation) else RULES.get(name)
    if rule is None or all(operand.nonzero.all() for operand in operands):
        return blanks
    data = [int(operands[0].support is None)] if rule.data is None else range(len(operands))[rule.data]
    if (links := rule.links(Use(equation, operands, data))) is None:
        return blanks
    nonzero = np.concatenate([operand.nonzero.ravel() for operand in operands])
    if name == "gather" and np.any(links[0][1] < 0):  # Indices out of bounds bring in a fill value.
        return blanks
    supports = [mixing(some, blank, operands) @ nonzero for blank, some in zip(blanks, links, strict=True)]
    return [b._replace(support=support.reshape(b.shape)) for b, support in zip(blanks, supports, strict=True)]
