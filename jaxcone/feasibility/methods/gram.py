"""A feasibility system in a kernel's inner product.

Row i is the feature vector of point i, signed by its label and normalised, so the rows' Gram matrix is
Gᵢⱼ = yᵢyⱼKᵢⱼ/√(KᵢᵢKⱼⱼ). A point is a combination α of the rows, carried with Gα so that a step costs one product.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import record, static
from jaxcone.feasibility.kernels import Kernel
from jaxcone.feasibility.methods.problem import Element

_HELD_BYTES = 2**28
_BLOCK_ENTRIES = 2**19
"""How many entries of G are computed at once, in at least 16 rows or columns."""


class Combination(NamedTuple):
    """The function Σ αᵢ·rowᵢ, and its inner products Gα with the rows."""

    alpha: Array
    image: Array


@record
class Gram:
    """The operator of a kernel's rows. G is `held` if it is small, and else computed `block` columns at a time.

    Attributes:
        factors: yᵢ/√Kᵢᵢ, and 0 for a point that is switched off.
    """

    kernel: Kernel
    points: Array
    factors: Array
    held: Array | None
    block: int = static()

    @classmethod
    def of(cls, kernel: Kernel, points: Array, factors: Array, block: int | None) -> "Gram":
        """The operator, which holds G unless `block` is given or G is too large."""
        count = len(points)
        gram = cls(kernel, points, factors, None, min(block or max(16, _BLOCK_ENTRIES // count), count))
        if block is not None or count**2 * points.dtype.itemsize > _HELD_BYTES:
            return gram
        return cls(kernel, points, factors, gram.columns(jnp.arange(count)), gram.block)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.factors.shape,)

    @property
    def noise(self) -> float:
        # A norm is the root of a sum that has rounding errors of its own.
        return math.sqrt(jnp.finfo(self.factors.dtype).eps)

    @property
    def rounding(self) -> float:
        """The error to allow an entry of Gα, as a fraction of the size of its terms."""
        return (4 + math.sqrt(len(self.factors)) / 8) * float(jnp.finfo(self.factors.dtype).eps)

    def columns(self, index: Array, rows: Any = slice(None)) -> Array:
        """The submatrix G[rows, index]."""
        block = self.kernel._block(self.points[rows], self.kernel._anchors(self.points)[index])
        return self.factors[rows][:, None] * block * self.factors[index][None, :]

    def products(self, alpha: Array, *, sizes: bool = False) -> Array:
        """Gα, with |G||α| as a second row if `sizes`. Columns whose α is zero are not computed."""

        def of(columns: Array, part: Array) -> Array:
            return jnp.stack([columns @ part, jnp.abs(columns) @ jnp.abs(part)]) if sizes else columns @ part

        if self.held is not None:
            return of(self.held, alpha)
        count, used = len(alpha), jnp.sum(alpha != 0, dtype=jnp.int32)
        (order,) = jnp.nonzero(alpha, size=count + self.block, fill_value=0)

        def add_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            start, total = carry
            index = lax.dynamic_slice_in_dim(order, start, self.block)
            part = jnp.where(start + jnp.arange(self.block, dtype=jnp.int32) < used, alpha[index], 0)
            return start + self.block, total + of(self.columns(index), part)

        first = (jnp.int32(0), jnp.zeros((2, count) if sizes else count, alpha.dtype))
        return while_loop(lambda carry: carry[0] < used, add_block, first)[1]

    def origin(self) -> Combination:
        return Combination(jnp.zeros_like(self.factors), jnp.zeros_like(self.factors))

    def apply(self, x: Combination) -> Element:
        return (x.image,)

    def adjoint(self, y: Element, blocks: tuple[tuple[Array, ...], ...] | None = None) -> Combination:
        if blocks is None:
            return Combination(y[0], self.products(y[0]))
        ((index,),) = blocks
        column = self.columns(index[None])[:, 0] if self.held is None else self.held[index]
        return Combination(y[0], column * y[0][index])

    def inner(self, x: Combination, z: Combination) -> Array:
        return jnp.sum(x.alpha * z.image)

    def bulk(self, x: Combination) -> Array:
        return jnp.sum(jnp.abs(x.alpha))


def scores(kernel: Kernel, points: Array, coefficients: Array, X: Array) -> Array:
    """Σⱼ coefficientsⱼ·K(x, pointsⱼ) for each row x of `X`, in memory linear in the points, also for a gradient."""
    anchors, size = kernel._anchors(points), max(16, _BLOCK_ENTRIES // len(points))

    def score(rows: Array) -> Array:
        return dot(kernel._block(rows, anchors), coefficients)

    if len(X) <= size:
        return score(X)
    blocks = jnp.pad(X, ((0, -len(X) % size), (0, 0)), mode="edge").reshape(-1, size, X.shape[1])
    return lax.map(jax.checkpoint(score), blocks).ravel()[: len(X)]
