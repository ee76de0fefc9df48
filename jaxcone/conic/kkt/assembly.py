"""The Newton matrix of a sparse program: its nodes and entries, and what each block of cones adds to it.

The matrix is [[P, Bᵀ], [B, −I]] with its rows and columns rescaled, and has a node for each unknown and each row. Where
T is a weight t on a row, the row stays as it is in A and its pivot is −1/t², so that only the diagonal changes from
step to step. Where T mixes the rows of a small cone, those rows of B are formed. A large cone enters through H = TᵀT
alone, in a form that keeps it sparse, and its part of v is computed afterwards.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones.blocks import Block, Blocks
from jaxcone.cones.symmetric import SymmetricCone, expect_symmetric
from jaxcone.conic.kkt.interface import RowScaling
from jaxcone.conic.kkt.schur import SchurComplement
from jaxcone.core.numerics import or_one
from jaxcone.linalg.sparse import Pattern
from jaxcone.linalg.terms import Terms

_SMALL_CONE = 6
"""A cone of up to this many coordinates has its rows of B formed."""

_NOTHING = np.zeros(0, int)


def least_weight(dtype: Any) -> float:
    """A row of no weight has this one, so that its pivot is finite."""
    return float(jnp.finfo(dtype).tiny) ** 0.4


class Share(NamedTuple):
    """The values that a block adds, in the order of its lists of entries. None stands for none.

    Attributes:
        weights: what multiplies each of its rows into a row of B.
        rows: the entries of those rows, unless they are A's own.
    """

    weights: Array
    rows: Array | None = None
    among_unknowns: Array | None = None
    auxiliary: Array | None = None


class BlockRows:
    """How a block enters the matrix. Here its cones are single rows, which T weights.

    Attributes:
        pattern: that of its rows.
        explicit: whether its nodes stand for its own entries of v.
        has_formed_rows: whether its rows have other entries than A's.
        pairs: the entries that it adds among the unknowns, on or below the diagonal.
        auxiliary: the entries of its further nodes, which are numbered after its rows.
        signs: those of the further nodes.
    """

    explicit, has_formed_rows = True, False
    pairs = auxiliary = (_NOTHING, _NOTHING)
    signs = _NOTHING

    def __init__(self, block: Block, A: Pattern) -> None:
        self.pattern, self._block = A, block

    def share(self, values: Array, scales: Array, T: RowScaling) -> Share:
        """Its values, from the `values` of its rows of A and the `scales` of those rows."""
        return Share(T.apply(scales))


class SmallCones(BlockRows):
    """The rows of B, each over all the unknowns that its cone touches. T is read off its products with unit vectors."""

    has_formed_rows = True

    def __init__(self, block: Block, A: Pattern) -> None:
        d = block.dimension
        entries, within = np.repeat(np.arange(len(A)), d), np.tile(np.arange(d), len(A))
        rows = A.rows[entries] // d * d + within
        self.pattern, targets = Pattern.of(A.shape, rows, A.columns[entries])
        self._terms = Terms(len(self.pattern), targets, entries, A.rows[entries] % d * A.shape[0] + rows)
        self._probes = np.tile(np.eye(d, dtype=bool), block.stack)

    def share(self, values: Array, scales: Array, T: RowScaling) -> Share:
        images = T.apply(jnp.asarray(self._probes, values.dtype) * scales[None])
        return Share(jnp.ones_like(scales), self._terms.sum(values, images.ravel()))


class RankTwo(BlockRows):
    """A cone of rank 2, such as the second-order one. H is h·I but for two eigenvalues, `low` ≤ h ≤ `high`.

    Its rows are those of √h·A, and two more nodes of each cone turn their −I into −h·H⁻¹, as in Domahidi, Chu and
    Boyd, "ECOS: An SOCP solver for embedded systems". The matrix stays quasi-definite.
    """

    explicit = False

    def __init__(self, block: Block, A: Pattern) -> None:
        self.pattern, self._block = A, block
        rows, nodes = np.arange(A.shape[0]), A.shape[0] + np.arange(2 * block.stack)
        self.signs = np.repeat([1, -1], block.stack)
        self.auxiliary = np.append(nodes, np.repeat(nodes, block.dimension)), np.concatenate([nodes, rows, rows])

    def share(self, values: Array, scales: Array, T: RowScaling) -> Share:
        layout, cone = Blocks((self._block,)), expect_symmetric("cone", self._block.cone)
        eps, (_, _, _, stack), d = float(jnp.finfo(values.dtype).eps), self._block, self._block.dimension
        # The two eigenvectors are the idempotents of He. The coordinate that they touch least gives a third.
        image = T.transpose(T.apply(layout.centre(jnp.zeros(layout.size, values.dtype))))
        frame = cone.decompose(layout.split(image)[0])[1]
        ends = jnp.stack(
            [cone.pack(cone.compose(jnp.tile(row, (stack, 1)), frame)) for row in np.eye(2, dtype=values.dtype)]
        )
        least = jnp.argmin(jnp.sum(ends**2, 0), -1, keepdims=True)
        other = (lax.broadcasted_iota(least.dtype, (stack, d), 1) == least).astype(values.dtype)
        other -= jnp.sum(ends * jnp.sum(ends * other[None], -1, keepdims=True), 0)
        vectors = jnp.concatenate([ends, other[None]])
        images = T.apply(vectors.reshape(3, -1)).reshape(vectors.shape)
        low, high, h = jnp.sum(images**2, -1) / jnp.sum(vectors**2, -1)
        h = jnp.clip(h, jnp.maximum(low, 4 * d**0.5 * eps * high), high)
        below, above = jnp.clip(low / or_one(h), eps**0.75, 1), jnp.where(high > 0, h / or_one(high), 1)
        weights = jnp.maximum(scales * jnp.repeat(jnp.sqrt(h), d), least_weight(values.dtype))
        couplings = ends * jnp.sqrt(1 - jnp.stack([below, above]))[..., None] / weights.reshape(1, stack, d)
        auxiliary = jnp.concatenate([below, -jnp.ones_like(below), couplings.ravel()])
        return Share(weights, auxiliary=auxiliary)


class Coupled(BlockRows):
    """Any other large cone, such as a semidefinite one: AᵀHA among the unknowns that each cone touches."""

    explicit = False

    def __init__(self, block: Block, A: Pattern) -> None:
        self.pattern, self._schur = Pattern((0, A.shape[1]), _NOTHING, _NOTHING), SchurComplement(block, A)
        self.pairs = self._schur.pairs

    @staticmethod
    def predicted_bytes(block: Block, A: Pattern) -> float:
        """What its tables will take."""
        touched = Pattern.of((block.stack, A.shape[1]), A.rows // block.dimension, A.columns)[0]
        return 60 * float(np.sum(np.bincount(touched.rows).astype(float) ** 2))

    def share(self, values: Array, scales: Array, T: RowScaling) -> Share:
        return Share(scales[:0], among_unknowns=self._schur.entries(values, scales, T))


def by_block(blocks: Blocks, A: Pattern) -> tuple[np.ndarray, list[int], list[Pattern]]:
    """Where each block's rows of A and their entries begin, and its own pattern."""
    ends = np.cumsum([0, *(block.stack * block.dimension for block in blocks.blocks)])
    spans, parts = np.searchsorted(A.rows, ends).tolist(), []
    for (first, last), (start, stop) in zip(pairwise(ends), pairwise(spans), strict=True):
        parts.append(Pattern((last - first, A.shape[1]), A.rows[start:stop] - first, A.columns[start:stop]))
    return ends, spans, parts


def form_of(block: Block) -> type[BlockRows]:
    """The class that gives a block's entries."""
    if block.dimension <= _SMALL_CONE:
        return BlockRows if block.dimension == 1 else SmallCones
    return RankTwo if isinstance(block.cone, SymmetricCone) and block.cone.degree(block.shape) == 2 else Coupled
