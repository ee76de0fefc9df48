"""One rescaling, widths, the condition measure and inscribed balls, which `jaxcone.geometry` exports."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.cones import Nonnegative, SecondOrder
from jaxcone.cones.structure import Layout, symmetrize_map
from jaxcone.core.inputs import as_array, as_scalar, expect_shape, with_precision, working_dtype
from jaxcone.core.numerics import unit
from jaxcone.core.pytrees import PyTree
from jaxcone.feasibility.max_margin import MarginResult, max_margin
from jaxcone.feasibility.separation.second_order import factorize
from jaxcone.feasibility.separation.stack import dilate, real_coordinates
from jaxcone.feasibility.system import with_interior

_ORTHANT = Nonnegative()
_MOST_FACETS = 2_000_000


def rescale(A: PyTree, direction: Any, *, factor: Any = 2.0) -> PyTree:
    """A(I + (factor − 1)uuᵀ) for the unit vector u along `direction`. The default is Step 6 of the rescaled perceptron.

    If z solves the new system then `rescale(z, direction, factor=factor)` solves the old one.

    Args:
        A: an array, or a pytree of arrays, whose last axis has length n.
        direction: shape `(n,)`. Zero changes nothing.
        factor: how far to stretch it.

    Example:
        >>> rescale([[1.0, 1.0]], [3.0, 0.0]).tolist()
        [[2.0, 1.0]]
    """
    dtype = working_dtype([A, direction])
    u, factor = with_precision(as_array("direction", direction), dtype), as_scalar("factor", factor, dtype)

    def stretch(path: Any, leaf: Any) -> Array:
        name = "A" + jax.tree_util.keystr(path)
        leaf = with_precision(as_array(name, leaf, allow_complex=True), dtype)
        expect_shape("direction", u, leaf.shape[-1:] or (1,), f"the last axis of {name}")
        return dilate(leaf, unit(u)[0], factor)

    return jax.tree.map_with_path(stretch, A, is_leaf=_is_nested_list)


def rescale_by_row(A: Any, row: Any) -> Array:
    """One step of the deterministic methods: the unit rows of A(I − ½aaᵀ), where a is the given row at length 1.

    Args:
        A: shape `(m, n)`.
        row: its index, which may be traced.
    """
    A = _matrix("A", A)
    if isinstance(row, int | np.integer) and not -len(A) <= row < len(A):
        raise ValueError(f"row: got {row}, expected the index of one of the {len(A)} rows")
    return unit(rescale(A, A[row], factor=0.5))[0]


def cone_width(cone: PyTree, x: PyTree) -> float:
    """The width of the cone whose elements are like `x`, as a Python number (Section 2.2).

    It is 1/√k for k entries of the orthant or for k × k matrices, 1/√2 for a second-order cone, and 1/√rank for a
    product. With an equality it is 0.

    Example:
        >>> cone_width(Nonnegative(), jnp.zeros(4))
        0.5
    """
    layout, rank = Layout.symmetric(cone), 0
    for kind, leaf in zip(layout.cones, layout.arrays("x", x, working_dtype([x])), strict=True):
        if leaf.size and not kind.has_interior:
            return 0.0
        # A second-order cone of one entry is a half-line, although its algebra has two eigenvalues.
        rank += min(math.prod(kind.spectrum_shape(leaf.shape)), leaf.size)
    return 1 / math.sqrt(rank) if rank else math.inf


@jax.default_matmul_precision("highest")
def width(A: Any, cone: Any = _ORTHANT) -> Array:
    """The width of {x : Ax in the cone}, for the orthant or for one second-order cone. It is 0 with no strict solution.

    On the orthant it is `max_margin` of the unit rows, to as many digits as the precision gives and never too large.
    For other cones use `width_bound`.

    Args:
        A: shape `(m, n)`.
        cone: `Nonnegative()` or `SecondOrder()`.
    """
    if not isinstance(cone, Nonnegative | SecondOrder):
        raise TypeError(f"cone: got {cone!r}, expected Nonnegative() or SecondOrder(); width_bound takes any cone")
    A = _matrix("A", A)
    if isinstance(cone, Nonnegative):
        return _widest(unit(A)[0], cone, A.dtype).margin
    # The cone is {y : yᵀQy ≤ 0} for Q = MᵀM − ggᵀ, and tan² of its smallest half-angle is −λ_min(Q)/λ_max(Q).
    # λ_min = −ν is found to its own relative precision, from the secular equation Σ gᵢ²/(sᵢ² + ν) = 1.
    _, s, g, _ = factorize(unit(A.ravel())[0].reshape(A.shape))

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jnp.sum(g**2 / (s**2 + jnp.exp(middle))) > 1
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    floor = 2 * jnp.log(jnp.finfo(A.dtype).eps) + 0 * g[0]
    low, _ = lax.fori_loop(0, 64, halve, (floor, 0 * floor))
    nu = jnp.where(low == floor, 0, jnp.exp(low))
    largest = jnp.maximum(jnp.linalg.eigvalsh(jnp.diag(s**2) - jnp.outer(g, g))[-1], 0)
    return jnp.where(nu == 0, 0, jnp.sqrt(nu / (nu + largest)))


@jax.default_matmul_precision("highest")
def condition_bounds(A: PyTree, cone: PyTree = _ORTHANT) -> tuple[Array, Array]:
    """A lower and an upper bound on Renegar's condition measure C(A) = ‖A‖/ρ(A), within a factor of √rank.

    ρ(A), the distance to infeasibility, is the least ‖Aᵀy‖ over the y in the cone of norm 1. That is a non-convex
    problem, and `max_margin` solves it with the trace in place of the norm. The upper bound is infinite for a system
    with no solution.
    """
    layout, dtype = with_interior(cone), working_dtype([A])
    leaves = layout.arrays("A", A, dtype, linear_map=True)
    result = _widest(layout.join(leaves), cone, dtype)
    pairs = zip(layout.cones, leaves, strict=True)
    flat = jnp.concatenate([real_coordinates(symmetrize_map(kind, a), a.shape[-1]) for kind, a in pairs])
    y = jnp.concatenate([jnp.abs(leaf).ravel() for leaf in jax.tree.leaves(result.weights)])
    norm = jnp.linalg.norm(flat, 2)
    lower = jnp.where(result.upper_bound == 0, jnp.inf, norm * jnp.linalg.norm(y) / result.upper_bound)
    return lower, jnp.where(result.margin == 0, jnp.inf, norm / result.margin)


def width_bound(A: PyTree, cone: PyTree = _ORTHANT, *, condition: Any = None) -> Array:
    """A lower bound on the width of {x : Ax in the cone}, on any product: τ_K/C(A) (Proposition 7.5).

    Args:
        A: a pytree like the cone, each leaf with a last axis of length n.
        cone: any product of cones with an interior.
        condition: C(A), or an upper bound on it. Without one the result is max_margin(A)/‖A‖, the bound within the
            proposition's proof, which is never smaller than τ_K/C(A).
    """
    if condition is None:
        return 1 / condition_bounds(A, cone)[1]
    layout, dtype = Layout.symmetric(cone), working_dtype([A])
    element = layout.join([leaf.sum(-1) for leaf in layout.arrays("A", A, dtype, linear_map=True)])
    return cone_width(cone, element) / as_scalar("condition", condition, dtype)


@jax.default_matmul_precision("highest")
def inscribed_radius(points: Any) -> Array:
    """The radius of the largest ball about the origin inside the convex hull of a few points, or 0 if there is none.

    It is the least of maxᵢ ⟨pᵢ, u⟩ over the normals u of every n of the m points, and exact. More than two million
    such subsets raise an error.

    Args:
        points: shape `(m, n)`.

    Example:
        >>> round(float(inscribed_radius([[1, 1], [1, -1], [-2, 1], [-2, -1]])), 5)
        1.0
    """
    points = _matrix("points", points)
    m, n = points.shape
    if m <= n:
        return 0 * points.sum()
    if math.comb(m, n) > _MOST_FACETS:
        raise ValueError(
            f"points: got {m} in {n} dimensions, which span {math.comb(m, n):.1e} planes; expected at most "
            f"{_MOST_FACETS:.0e}, as the exact radius takes a look at each"
        )
    subsets = np.fromiter(itertools.combinations(range(m), n), np.dtype((np.int32, n)))

    def support(subset: Array) -> Array:
        # Any unit vector gives an upper bound, so points that span no plane need no care.
        corners = points[subset]
        normal = jnp.linalg.qr((corners[1:] - corners[:1]).T, mode="complete")[0][:, -1] if n > 1 else points[0] ** 0
        heights = points @ normal
        return jnp.minimum(heights.max(), -heights.min())

    return jnp.maximum(lax.map(support, subsets, batch_size=min(len(subsets), 1024)).min(), 0)


def _widest(A: PyTree, cone: PyTree, dtype: Any) -> MarginResult:
    """`max_margin` to full precision, as widths are tiny. Whatever the status, its two bounds enclose the truth."""
    return max_margin(A, cone, tol=100 * float(jnp.finfo(dtype).eps))


def _is_nested_list(node: Any) -> bool:
    return isinstance(node, list | tuple) and all(isinstance(e, int | float) or _is_nested_list(e) for e in node)


def _matrix(name: str, value: Any) -> Array:
    array = with_precision(as_array(name, value), working_dtype([value]))
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name}: got shape {array.shape}, expected (m, n) with m and n at least 1")
    return array
