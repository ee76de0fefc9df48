"""The separation oracles as calls that check their arguments, which `jaxcone.oracles` exports."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone import cones
from jaxcone.backend.batching import per_instance
from jaxcone.cones import PSD, Nonnegative
from jaxcone.cones.structure import Layout, symmetrize_map
from jaxcone.cones.trace_one import lowest_idempotent
from jaxcone.core.inputs import as_array, as_key, as_scalar, as_step_limit, expect_shape, with_precision, working_dtype
from jaxcone.core.numerics import unit
from jaxcone.core.pytrees import PyTree, all_finite, record, static, zero_unless
from jaxcone.feasibility.methods.problem import weighted
from jaxcone.feasibility.separation import variable
from jaxcone.feasibility.separation.answer import Separation, answer, combine
from jaxcone.feasibility.separation.direct import Direct
from jaxcone.feasibility.separation.probabilistic import Probabilistic
from jaxcone.feasibility.separation.product import Product, check_semidefinite
from jaxcone.feasibility.separation.stack import BlockStack, worst_of
from jaxcone.feasibility.system import with_interior

_ORTHANT, _SEMIDEFINITE, _DIRECT = Nonnegative(), PSD(), Direct()


def interior(A: PyTree, x: Any, cone: PyTree = _ORTHANT) -> Separation:
    """Accept x if Ax is strictly inside the cone, or return d in F* with ⟨d, x⟩ ≤ 0 (Definition 2.2).

    The direction is Aᵀq for the idempotent q of the smallest eigenvalue, with every block of A scaled to norm 1. If it
    is zero then F has no interior. A point within rounding error of the boundary is refused, and ⟨d, x⟩ is then zero
    to that error.

    Args:
        A: a pytree like the cone, each leaf with a last axis of length n.
        x: shape `(n,)`.
        cone: any product of cones with an interior.

    Example:
        >>> interior([[2.0, 0.0], [0.0, 2.0]], [1.0, -1.0]).direction.tolist()
        [0.0, 1.0]
    """
    return per_instance(_interior, _read(A, x, cone))


def deep(
    A: PyTree,
    x: Any,
    t: Any,
    cone: PyTree = _ORTHANT,
    *,
    semidefinite: Direct | Probabilistic = _DIRECT,
    key: Array | None = None,
) -> Separation:
    """Accept x if no extreme ray of F* has a cosine below −t with it, or return d in F* with a cosine at most −αt.

    α is 1 on `Nonnegative` (Section 6.1) and 1/2 on `SecondOrder` (Section 6.2) and `PSD` (Section 6.4). Of a
    product's answers it returns the deepest. An accepted point need not be in F, nor on the orthant even near it.

    Args:
        A: a pytree like the cone, each leaf with a last axis of length n.
        x: shape `(n,)`. The origin is accepted.
        t: the depth, between 0 and 1. It may be traced.
        cone: any product of cones with an interior.
        semidefinite: the oracle for `PSD` leaves.
        key: the random key that `Probabilistic()` needs.
    """
    check_semidefinite(semidefinite)
    query, key = _read(A, x, cone), as_key(semidefinite, key)
    return per_instance(_deep, query, _as_depth("t", t, query.x.dtype), semidefinite, key)


def deep_variable(X: PyTree, t: Any, cone: PyTree = _SEMIDEFINITE) -> Separation:
    """Section 6.3, where the variable is itself an element: accept X if X + t‖X‖I is in the cone, or return vvᵀ.

    The direction, which is also the weights, is an element like X, and separates to the full depth t.
    """
    layout = with_interior(cone)
    pairs = zip(layout.cones, layout.arrays("X", X, working_dtype([X])), strict=True)
    X = jax.lax.stop_gradient(layout.join([kind.symmetrize(leaf) for kind, leaf in pairs]))
    norm = unit(jnp.concatenate([jnp.abs(leaf).ravel() for leaf in jax.tree.leaves(X)]))[1]
    t, lowest = _as_depth("t", t, norm.dtype), cones.min_eigenvalue(cone, X)
    q = zero_unless(lowest < -t * norm, lowest_idempotent(cone, X))
    return Separation(lowest >= -t * norm, q, q)


def update(B: Any, x: Any, *, sigma: Any = None, max_steps: Any = None) -> tuple[Array, Array]:
    """The Update Algorithm: move x until the matrix Bx is positive semidefinite, in place of a deep oracle.

    Every move is along Bᵀvvᵀ, so ⟨x, z⟩ does not fall for any z with Bz ⪰ 0. Without `sigma` each move projects
    (Section 6.3), and ‖x‖ does not grow beyond rounding. The proof of Lemma 6.2 says that k moves are then
    enough, but they may only near the cone, so we go on to `max_steps`. With `sigma` each move reflects, and
    a last one along BᵀI lengthens x by a factor of at most 1 + σ²/8 (Section 7.1). That form needs far fewer moves.

    Args:
        B: shape `(k, k, n)`: the accumulated rescaling, as a map into matrices.
        x: shape `(n,)`.
        sigma: the improvement phase's σ, or None.
        max_steps: the most moves, 1000k unless given.

    Returns:
        The new x, and whether Bx ⪰ 0.
    """
    query = _read(B, x, _SEMIDEFINITE, "B")
    if query.leaves[0].ndim != 3 or not query.leaves[0].size:
        raise ValueError(f"B: got shape {query.leaves[0].shape}, expected (k, k, n) for one matrix")
    sigma = None if sigma is None else _as_depth("sigma", sigma, query.x.dtype)
    return per_instance(_update, query, sigma, as_step_limit(max_steps, 1000 * len(query.leaves[0])))


def intersect(x: Any, answers: Sequence[Separation]) -> Separation:
    """The answer at x for an intersection of cones, from each one's (Remark 6.1).

    It accepts if all do, and otherwise gives the deepest direction. The chances of a wrong acceptance add up. The
    weights are a tuple with an entry for each answer.
    """
    if not (isinstance(answers, list | tuple) and answers and all(isinstance(one, Separation) for one in answers)):
        raise TypeError(f"answers: got {answers!r}, expected a list of at least one Separation")
    x = with_precision(as_array("x", x), answers[0].direction.dtype)
    for place, one in enumerate(answers):
        expect_shape(f"answers[{place}].direction", one.direction, (x.size,), "that of x")
    return combine(x, answers)


@record
class _Query:
    """The checked leaves of A, and the point that an oracle is asked about."""

    leaves: list[Array]
    x: Array
    layout: Layout = static()

    def blocks(self) -> list[BlockStack]:
        return [BlockStack.of(cone, A) for cone, A in zip(self.layout.cones, self.leaves, strict=True) if A.size]

    def reply(self, blocks: list[BlockStack], found: Separation) -> Separation:
        """The answer with weights on the caller's blocks. Data that are not finite get no decision."""
        scaled = iter(weighted(found.weights, [1 / block.norms for block in blocks]))
        weights = [next(scaled).reshape(a.shape[:-1]) if a.size else a.sum(-1) for a in self.leaves]
        valid = all_finite((self.leaves, self.x))
        return answer(found.accepted & valid, valid, found.direction, self.layout.join(weights))


def _read(A: PyTree, x: Any, cone: PyTree, name: str = "A") -> _Query:
    layout, dtype = with_interior(cone), working_dtype([A, x])
    leaves, x = layout.arrays(name, A, dtype, linear_map=True), with_precision(as_array("x", x), dtype)
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"{name}: it is empty, expected at least one row and one unknown")
    for path, leaf in zip(layout.paths, leaves, strict=True):
        expect_shape("x", x, leaf.shape[-1:], f"the last axis of {name}{path}")
    return _Query([symmetrize_map(kind, leaf) for kind, leaf in zip(layout.cones, leaves, strict=True)], x, layout)


def _as_depth(name: str, t: Any, dtype: Any) -> Array:
    if isinstance(t, numbers.Real) and not 0 < float(t) <= 1:
        raise ValueError(f"{name}: got {t!r}, expected a number above 0 and at most 1")
    return as_scalar(name, t, dtype)


def _interior(query: _Query) -> Separation:
    blocks, x = query.blocks(), unit(query.x)[0]
    cut, inside = worst_of(blocks, x), jnp.stack([block.surely_inside(x) for block in blocks]).all()
    return query.reply(blocks, Separation(inside, cut.direction, cut.weights))


def _deep(query: _Query, t: Array, semidefinite: Direct | Probabilistic, key: Array | None) -> Separation:
    blocks = query.blocks()
    failure = jnp.asarray(semidefinite.failure, t.dtype) if isinstance(semidefinite, Probabilistic) else None
    return query.reply(blocks, Product.of(blocks, semidefinite).separate(unit(query.x)[0], t, key, failure))


def _update(query: _Query, sigma: Array | None, limit: Array) -> tuple[Array, Array]:
    x, length = unit(query.x)
    x, inside = variable.update(_SEMIDEFINITE, query.blocks()[0].A[0], x, sigma, limit)
    return length * x, inside
