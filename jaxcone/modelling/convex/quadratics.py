"""Recognise a quadratic form in one array, however its products and sums were written, and make it a sum of squares."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones.interface import along
from jaxcone.core.numerics import cholesky, divide, dot, rounding
from jaxcone.modelling.convex.atoms import as_real
from jaxcone.modelling.convex.definition import Requirement
from jaxcone.modelling.convex.graph import Kind, ModelNode
from jaxcone.modelling.convex.views import Axes, Axis, View, aligned, arranged, exponent, size_of

_SEMIDEFINITE = Requirement("a quadratic form whose matrix is not semidefinite")
_ONE_SIGN = Requirement("a sum of squares with weights of both signs")


@dataclasses.dataclass(frozen=True)
class Term:
    """A `view` times constant `factors`, each with the power 1 or −1, and a sign, summed over some axes."""

    view: View
    factors: tuple[tuple[View, int], ...] = ()
    sign: int = 1
    summed: tuple[Axis, ...] = ()

    def deeper(self) -> "Term | None":
        """The same term of the view's operand, if the view is a constant multiple or a sum of it."""
        if self.view.name not in ("mul", "div", "dot_general", "neg", "reduce_sum"):
            return None
        operands, summed = self.view.expanded()
        varying = [operand for operand in operands if operand.node.varies]
        if len(varying) != 1 or (self.view.name == "div" and operands[1].node.varies):
            return None
        factors = [(one, -1 if self.view.name == "div" else 1) for one in operands if not one.node.varies]
        sign = -self.sign if self.view.name == "neg" else self.sign
        return Term(varying[0], (*self.factors, *factors), sign, (*self.summed, *summed))

    def chain(self) -> Iterator["Term"]:
        """This term, and then each deeper one."""
        term: Term | None = self
        while term is not None:
            yield term
            term = term.deeper()


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """The `term` of an array, times the same array on the axes `other`. A complex one is conjugate on the first axes.

    Attributes:
        axes: those of the result.
        is_optional: whether an objective can keep it as it was written: as a product of arrays with no curvature, or
            as a weighted sum of squares that are each recognised.
    """

    term: Term
    other: Axes
    axes: Axes
    is_optional: bool

    @property
    def operands(self) -> list[ModelNode]:
        """The array, and then the factors."""
        return [self.term.view.node, *(factor.node for factor, _ in self.term.factors)]

    @property
    def is_weighted(self) -> bool:
        """Whether the weights of `as_squares` can be other than 1."""
        return bool(self.term.factors) or self.term.sign < 0

    @property
    def _matrix_axes(self) -> tuple[list[Any], list[Any]]:
        pairs = [pair for pair in zip(self.term.view.axes, self.other, strict=True) if pair[0] is not pair[1]]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    @property
    def is_form(self) -> bool:
        """Whether each entry of the result is uᴴQu for one vector u, in no more rows than its squares alone need."""
        rows, columns = self._matrix_axes
        if not rows:
            return all(axis is None or axis in self.other for axis in self.axes)
        return not set(rows) & set(columns) and {*rows, *columns} <= set(self.term.summed)

    def as_squares(self, u: Array, *constants: Array) -> tuple[Array, Array]:
        """Weights in the shape of the result, and real vectors whose squared norms they multiply."""
        (rows, columns), summed = self._matrix_axes, self.term.summed
        weight, inside = jnp.full((1,) * len(self.axes), self.term.sign, u.real.dtype), []
        for (factor, power), constant in zip(self.term.factors, constants, strict=True):
            constant = constant if power == 1 else 1 / constant
            if factor.is_complex or set(factor.axes) & set(summed):
                inside.append((jnp.asarray(constant, u.dtype), factor.axes))
            else:
                weight = weight * aligned(constant, factor.axes, self.axes).astype(weight.dtype)
        in_factors = {axis for _, axes in inside for axis in axes}
        diagonal = [a for a in summed if a not in rows + columns and (a in self.other or a not in in_factors)]
        vectors = arranged(u, self.term.view.axes, [*self.axes, *diagonal], rows)
        if inside or rows:
            Q = _contracted(inside, [*self.axes, *diagonal], rows, columns, u.dtype)
            within = tuple(range(len(self.axes), Q.ndim - 1))
            sign = jnp.where(jnp.diagonal(Q, 0, -2, -1).real.sum(within, keepdims=True) < 0, -1, 1).astype(weight.dtype)
            Q = sign[..., None].astype(Q.dtype) * Q
            vectors = dot(vectors[..., None, :], _root(Q).conj())[..., 0, :] if rows else vectors * _roots(Q[..., 0])
            weight = weight * sign.reshape(sign.shape[: len(self.axes)])
        return weight, as_real(vectors.reshape((*vectors.shape[: len(self.axes)], size_of(diagonal + rows))))


def quadratic(root: View) -> Quadratic | None:
    """The quadratic form that `root` is, if it is one."""
    term, is_plain = Term(root), True
    *sums, last = term.chain()
    is_sum = bool(sums) and exponent(last.view) == 2
    while True:
        *_, term = term.chain()
        view = term.view
        if exponent(view) == 2 and exponent(base := view.operands()[0]) == 0.5:
            term, is_plain = dataclasses.replace(term, view=base.operands()[0]), False
        elif view.name == "real":
            term = dataclasses.replace(term, view=view.operands()[0])
        else:
            break
    if exponent(view) == 2 and not view.is_complex:
        base = view.operands()[0]
        base, is_plain = (base.operands()[0], False) if base.name == "abs" else (base, is_plain)
        term, other = dataclasses.replace(term, view=base), base.axes
    elif view.name in ("mul", "dot_general") and (common := _common_array(term)):
        term, other = common
    else:
        return None
    found = Quadratic(term, other, root.axes, is_sum or (is_plain and Kind.CURVED not in term.view.node.kind))
    return found if found.is_form and not root.is_complex else None


def _common_array(product: Term) -> tuple[Term, Axes] | None:
    """A product as a term of the nearest array that both of its sides are multiples of, and the other side's axes."""
    (left, right), summed = product.view.expanded()
    for first in Term(left, product.factors, product.sign, (*product.summed, *summed)).chain():
        for second in dataclasses.replace(first, view=right).chain():
            for conjugate, plain in ((first.view, second.view), (second.view, first.view)):
                if first.view.is_complex and _is_conjugate(conjugate, plain):
                    return dataclasses.replace(second, view=View(plain.node, _conjugated(conjugate))), plain.axes
            if first.view.node is second.view.node and not first.view.is_complex and not product.view.is_complex:
                return second, first.view.axes
    return None


def _is_conjugate(first: View, second: View) -> bool:
    """Whether the first array is the conjugate of the second. `vdot` conjugates before it flattens."""
    if first.name == second.name == "reshape" and first.params == second.params:
        first, second = (View(view.node.step.operands[0], ()) for view in (first, second))  # type: ignore[union-attr]
        return first.name == "conj" and first.node.step.operands[0] is second.node  # type: ignore[union-attr]
    return first.name == "conj" and first.operands()[0].node is second.node


def _conjugated(view: View) -> Axes:
    return view.operands()[0].axes if view.name == "conj" else view.axes


def _contracted(factors: list[tuple[Array, Axes]], stack: list[Any], rows: Any, columns: Any, dtype: Any) -> Array:
    """The matrices that the factors multiply out to, with axes of length 1 along which they are equal."""
    factors = [*factors, *((jnp.ones(axis.size, dtype), (axis,)) for axis in (*rows, *columns))]
    names = list(dict.fromkeys(axis for _, axes in factors for axis in axes if axis))
    kept, arguments = tuple(axis for axis in (*stack, *rows, *columns) if axis in names), []
    for array, axes in factors:
        present = [axis for axis in axes if axis]
        arguments += [aligned(array, axes, present), [names.index(axis) for axis in present]]
    product = jnp.einsum(*arguments, [names.index(axis) for axis in kept], precision="highest")
    product = aligned(product, kept, [*stack, *rows, *columns])
    return product.reshape((*product.shape[: len(stack)], size_of(rows), size_of(columns)))


def _roots(weights: Array) -> Array:
    """Square roots, with a derivative of 0 at 0."""
    weights = _ONE_SIGN(weights.real >= 0, weights.real)
    return jnp.where(weights == 0, 0, jnp.sqrt(jnp.where(weights == 0, 1, weights)))


def _root(Q: Array) -> Array:
    """A factor R of a matrix that has to be semidefinite, so that RRᴴ is its Hermitian part."""
    root = _factor(Q)
    return _SEMIDEFINITE(jnp.isfinite(root), root)


@jax.jit
def _factor(Q: Array) -> Array:
    """Cholesky's factor of the Hermitian part, with a few roundings more on its diagonal.

    A zero row of Q must leave its unknown free. It takes its row from QL⁻ᴴ, which is 0 and has the right derivative.
    """
    Q, n, info = (Q + Q.mT.conj()) / 2, Q.shape[-1], jnp.finfo(Q.dtype)
    diagonal = lax.stop_gradient(jnp.abs(jnp.diagonal(Q, 0, -2, -1)))
    floor = float(info.eps) * jnp.max(diagonal, -1, keepdims=True) + float(info.tiny) ** 0.5
    shift = jnp.where(diagonal > 0, 4 * n**0.5 * rounding(n, Q.dtype) * diagonal, floor)
    L = jnp.tril(cholesky(Q + shift[..., None].astype(Q.dtype) * along(jnp.eye(n, dtype=Q.dtype), Q)))
    return jnp.where(jnp.all(Q == 0, -1, keepdims=True), divide(L, Q).mT.conj(), L)
