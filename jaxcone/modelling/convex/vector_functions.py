"""The functions of `jaxcone.functions` that act on entries and on vectors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones import GeneralizedPower, Nonnegative, Power
from jaxcone.core.inputs import as_array, expect_shape
from jaxcone.modelling.convex.atoms import as_real, entries, power, squares_within_product, sum_of_squares
from jaxcone.modelling.convex.definition import Atom, Form, Requirement, Slope, defines, nonnegative


def _parameter(name: str, value: Any, is_allowed: Callable[[Any], Any], expected: str) -> Array:
    """A parameter that is checked now if it is known, and by the model if it is traced."""
    array = as_array(name, value)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        if not np.all(is_allowed(np.asarray(value))):
            raise ValueError(f"{name}: got {value!r}, expected {expected}")
        return array
    # A model refuses a parameter that depends on the unknown by this comparison.
    return Requirement(f"a value of {name} that is not {expected}")(is_allowed(array), array * 1.0)


def _vectors(x: Any, axis: int | None) -> Array:
    """`x` with this axis last, or flattened."""
    x = as_array("x", x)
    x = x.ravel() if axis is None else jnp.moveaxis(x, axis, -1)
    if not x.shape[-1]:
        raise ValueError("x: got no entries, expected at least one")
    return x


def _huber_value(x: Array, M: Array) -> Array:
    inner = jnp.where(jnp.abs(x) <= M, x, jnp.sign(x) * jnp.where(jnp.abs(x) <= M, 0, M))
    return inner * (2 * x - inner)


@defines("huber", _huber_value, Slope.BY_SIGN, Slope.FIXED, signs=nonnegative)
def _huber(new: Form, x: Array, M: Array) -> Array:
    """The least w² + 2M·|x − w|."""
    inner, outer = new.unknown(lambda: jnp.clip(x, -M, M)), new.unknown(lambda: jnp.maximum(jnp.abs(x) - M, 0))
    new.require(Nonnegative(), entries(outer - x + inner, outer + x - inner))
    return new.squares(inner[..., None]) + 2 * M * outer


def huber(x: Any, M: Any = 1.0) -> Array:
    """x² where abs(x) ≤ M, and 2M·abs(x) − M² elsewhere, entry by entry. It is convex.

    Example:
        >>> huber(jnp.array([0.5, 3.0])).tolist()
        [0.25, 5.0]
    """
    return _huber(as_array("x", x), _parameter("M", M, lambda M: (M >= 0) & (np.inf > M), "finite and at least 0"))


def quad_form(x: Any, Q: Any) -> Array:
    """xᴴQx along the last axis of `x`. It is convex for a positive semidefinite `Q`, and concave for a negative one."""
    x, Q = as_array("x", x, allow_complex=True), as_array("Q", Q, allow_complex=True)
    if not x.ndim or Q.shape[-2:] != x.shape[-1:] * 2:
        raise ValueError(f"x and Q: got shapes {x.shape} and {Q.shape}, expected (..., n) and (..., n, n)")
    x = x.astype(jnp.result_type(x, Q))
    Qx = jnp.einsum("...ij,...j->...i", Q, x, precision="highest")
    return jnp.einsum("...i,...i->...", x.conj(), Qx, precision="highest").real


def _ratio(x: Array, y: Array) -> Array:
    squares = sum_of_squares(x)
    return jnp.where((y < 0) | ((y == 0) & (squares > 0)), jnp.inf, squares / jnp.where(y <= 0, 1, y))


@defines("quad_over_lin", _ratio, Slope.BY_SIGN, Slope.DECREASING, axes=(1, 0), signs=nonnegative)
def _quad_over_lin(new: Form, x: Array, y: Array) -> Array:
    t = new.bound()
    squares_within_product(new, x, t, y)
    return t


def quad_over_lin(x: Any, y: Any) -> Array:
    """The sum of the squares of all of `x`, over a scalar `y`. It is convex, and +inf where `y` is negative."""
    expect_shape("y", y := as_array("y", y), (), "a scalar; use vmap for a stack")
    return _quad_over_lin(as_real(as_array("x", x, allow_complex=True).ravel()), y)


@defines("inv_pos", lambda x: _ratio(jnp.ones_like(x)[..., None], x), Slope.DECREASING, signs=nonnegative)
def _inv_pos(new: Form, x: Array) -> Array:
    """A second-order cone would add x to 1/x, and so lose the smaller of them once x is beyond about 1e±3."""
    return power(-1.0).form(new, x)


def inv_pos(x: Any) -> Array:
    """1/x where x is positive, and +inf elsewhere, entry by entry. It is convex."""
    return _inv_pos(as_array("x", x))


@functools.cache
def _geo_mean(alpha: tuple[float, ...]) -> Atom:
    def value(x: Array) -> Array:
        return jnp.exp(jnp.matmul(jnp.log(x), np.array(alpha, x.dtype), precision="highest"))

    @defines("geo_mean", value, Slope.INCREASING, axes=(1,), curvature=-1, signs=nonnegative)
    def function(new: Form, x: Array) -> Array:
        t = new.bound()
        cone = Power(alpha[0]) if len(alpha) == 2 else GeneralizedPower(np.array(alpha))
        new.require(cone, jnp.concatenate([x, t[..., None]], -1))
        return t

    return function


def geo_mean(x: Any, p: Any = None, *, axis: int | None = None) -> Array:
    """The geometric mean of all of `x`, or along an `axis`. It is concave, and NaN if an entry is negative.

    `p` has a weight for each entry. The weights must be known while tracing, and are scaled to sum to 1.
    """
    x = _vectors(x, axis)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(p)):
        raise TypeError("p: got traced weights, expected a list or a NumPy array")
    weights = np.ones(x.shape[-1]) if p is None else np.asarray(p, float).ravel()
    if weights.shape != x.shape[-1:] or not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
        raise ValueError(f"p: got {p!r}, expected {x.shape[-1]} finite weights that are at least 0 and not all 0")
    used = np.flatnonzero(weights)
    if len(used) == 1:
        return x[..., used[0]]
    return _geo_mean(tuple((weights[used] / weights.sum()).tolist()))(x if weights.all() else x[..., used])


def _sum_of_largest(x: Array, k: Array) -> Array:
    ranks = jnp.broadcast_to(jnp.arange(x.shape[-1], dtype=x.dtype), x.shape)
    shares = jnp.where(k[..., None] > ranks + 1, 1, k[..., None] - ranks)
    return jnp.sum(jnp.where(shares > 0, jnp.sort(x, -1, descending=True), 0) * shares, -1)


@defines(
    "sum_largest",
    _sum_of_largest,
    Slope.INCREASING,
    Slope.FIXED,
    axes=(1, 0),
    signs=lambda positive, negative: (positive.any(-1), negative.any(-1)),
)
def _sum_largest(new: Form, x: Array, k: Array) -> Array:
    """The least kt + Σ max(x − t, 0), as in Rockafellar and Uryasev, "Optimization of conditional value-at-risk"."""

    def threshold() -> Array:
        place = jnp.clip(jnp.ceil(k).astype(int) - 1, 0, x.shape[-1] - 1)
        return jnp.take_along_axis(jnp.sort(x, -1, descending=True), place[..., None], -1)

    t, excess = new.unknown(threshold), new.unknown(lambda: jnp.maximum(x - threshold(), 0))
    new.require(Nonnegative(), entries(excess, excess + t - x))
    return jnp.minimum(k, x.shape[-1]) * t[..., 0] + jnp.sum(excess, -1)


def sum_largest(x: Any, k: Any, *, axis: int | None = None) -> Array:
    """The sum of the `k` largest of all of `x`, or along an `axis`. A fraction in `k` counts that much of the next.

    It is convex.
    """
    return _sum_largest(_vectors(x, axis), _parameter("k", k, lambda k: k > 0, "positive"))


def cvar(x: Any, beta: Any, *, axis: int | None = None) -> Array:
    """The conditional value at risk: the mean of the largest share 1 − `beta` of the losses `x`. It is convex.

    Example:
        >>> float(cvar(jnp.array([1.0, 2.0, 3.0, 6.0]), 0.5))
        4.5
    """
    x = _vectors(x, axis)
    beta = _parameter("beta", beta, lambda beta: (beta >= 0) & (beta < 1), "at least 0 and below 1")
    k = (1 - beta) * x.shape[-1]
    total = _sum_largest(x, k)
    return total / jnp.broadcast_to(k, total.shape)
