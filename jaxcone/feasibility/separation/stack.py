"""One leaf of a linear map as a stack of blocks, and the oracles that need only its eigenvalues."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import by_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.numerics import rounding, unit
from jaxcone.core.pytrees import record, static, times, zero_unless
from jaxcone.feasibility.separation.answer import Separation, answer, deepest
from jaxcone.linalg.dense import Dense


def dilate(A: Array, direction: Array, factor: Any = 2.0) -> Array:
    """`A (I + (factor − 1) uuᵀ)` for the unit vector u = `direction`, which stretches u by `factor`."""
    u = direction.astype(A.dtype).reshape(*(1,) * (A.ndim - 1), -1)
    # A matrix product rounds each row its own way. Opposite rows would part, and later rescalings widen the gap.
    return A + times(factor - 1, jnp.sum(A * u, -1, keepdims=True)) * u


def real_coordinates(array: Array, *columns: int) -> Array:
    """The real coordinates of an element, or of each column of a linear map."""
    flat = array.reshape(-1, *columns)
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def idempotent_of_lowest(cone: SymmetricCone, values: Array, frame: Any) -> Array:
    """The idempotent of the smallest of these eigenvalues in their frame: vvᵀ for a matrix."""
    chosen = jnp.arange(values.size) == jnp.argmin(values)
    return cone.compose(chosen.astype(values.dtype).reshape(values.shape), frame)


@record
class BlockStack:
    """The cone F = {x : Ax in K} of one leaf. Its deep oracles take a unit x.

    Attributes:
        A: one axis for the stack, and blocks of Frobenius norm 1 or 0.
        norms: what each block was last divided by, and 1 for a zero block.
        active: the blocks that count. The others are zero.
    """

    cone: SymmetricCone = static()
    A: Array
    norms: Array
    active: Array

    @classmethod
    def of(cls, cone: SymmetricCone, A: Array, active: Array | None = None, negligible: Any = 0) -> "BlockStack":
        """Normalise a leaf. A block of norm at most `negligible` is rounding error, and becomes zero."""
        block = A.shape[A.ndim - 1 - cone.axes :]
        flat, norms = unit(A.reshape(-1, math.prod(block)))
        active = jnp.ones(len(flat), bool) if active is None else active.ravel()
        dropped = (norms <= negligible) | ~active
        return cls(cone, jnp.where(dropped[:, None], 0, flat).reshape(-1, *block), jnp.where(dropped, 1, norms), active)

    def rescaled(self, direction: Array, factor: float = 2.0) -> "BlockStack":
        """The blocks after `dilate`, normalised again."""
        return BlockStack.of(self.cone, dilate(self.A, direction, factor), self.active)

    def worst(self, x: Array) -> tuple[Array, Separation]:
        """Section 3: the smallest eigenvalue of Ax, and the cut Aᵀq by its idempotent q, given even if x is inside."""
        image = Dense(self.A).apply(x)
        values, frames = self.cone.decompose(image)
        lowest = jnp.where(self.active, values.reshape(len(image), -1).min(-1), jnp.inf)
        index = jnp.argmin(lowest)
        q = idempotent_of_lowest(self.cone, values[index], jax.tree.map(lambda leaf: leaf[index], frames))
        cut = answer(False, True, Dense(self.A[index]).adjoint(q), q)
        weights = jnp.zeros_like(image).at[index].set(cut.weights)
        return lowest[index], Separation(lowest[index] > 0, cut.direction, weights)

    def surely_inside(self, x: Array) -> Array:
        """Whether each block of Ax is inside the cone by more than the rounding error of its own terms."""
        image = Dense(self.A).apply(x)
        lowest = self.cone.decompose(image)[0].reshape(len(image), -1).min(-1)
        terms = unit(Dense(jnp.abs(self.A)).apply(jnp.abs(x)).reshape(len(image), -1))[1]
        return ((lowest > rounding(x.size, x.dtype) * terms) | ~self.active).all()

    def deep_by_rows(self, x: Array, t: Any) -> Separation:
        """The deep oracle of Section 6.1, for single rows, among which are the extreme rays of the dual cone."""
        cosine, cut = self.worst(x)
        return answer(cosine > -t, cosine <= -t, cut.direction, cut.weights)

    def one_of(self, x: Array, each: Separation) -> Separation:
        """Combine a stack of answers, one for each block."""
        accepted = each.accepted | ~self.active
        index = deepest(x, accepted, each.direction)
        chosen = by_cone(jnp.arange(len(accepted)) == index, each.weights.shape)
        return Separation(accepted.all(), each.direction[index], jnp.where(chosen, each.weights, 0))


def worst_of(leaves: Sequence[BlockStack], x: Array) -> Separation:
    """The interior oracle of a product: the cut by its smallest eigenvalue, given even if x is inside."""
    values, cuts = zip(*(leaf.worst(x) for leaf in leaves), strict=True)
    index = jnp.argmin(jnp.stack(values))
    weights = tuple(zero_unless(index == i, cut.weights) for i, cut in enumerate(cuts))
    return Separation(jnp.stack(values)[index] > 0, jnp.stack([cut.direction for cut in cuts])[index], weights)
