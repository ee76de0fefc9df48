"""One leaf of a linear map as a stack of blocks, and the oracles that need only its eigenvalues."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones.interface import by_cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.numerics import rounding, unit
from jaxcone.core.pytrees import record, static, times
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
        own = values[index]
        chosen = (jnp.arange(own.size) == jnp.argmin(own)).astype(own.dtype).reshape(own.shape)
        q = self.cone.compose(chosen, jax.tree.map(lambda leaf: leaf[index], frames))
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
        """Section 6.1, for blocks that are single rows: the extreme rays of the dual cone are among them."""
        cosine, cut = self.worst(x)
        return answer(cosine > -t, cosine <= -t, cut.direction, cut.weights)

    def one_of(self, x: Array, each: Separation) -> Separation:
        """Combine a stack of answers, one for each block."""
        accepted = each.accepted | ~self.active
        index = deepest(x, accepted, each.direction)
        chosen = by_cone(jnp.arange(len(accepted)) == index, each.weights.shape)
        return Separation(accepted.all(), each.direction[index], jnp.where(chosen, each.weights, 0))
