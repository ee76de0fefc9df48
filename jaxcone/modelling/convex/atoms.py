"""The definitions that JAX's own convex functions are recognised as. Those of vectors act along the last axis."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxcone.cones import Exponential, Nonnegative, Power, SecondOrder
from jaxcone.modelling.convex.definition import Atom, Form, Slope, defines, nonnegative


def entries(*parts: Any) -> Array:
    """The parts, broadcast and stacked along a new last axis."""
    dtype = jnp.result_type(*parts)
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(part, dtype) for part in parts)), -1)


def as_real(u: Array) -> Array:
    """Real vectors of the same norms."""
    return jnp.concatenate([u.real, u.imag], -1) if jnp.iscomplexobj(u) else u


def squares_within_product(new: Form, u: Array, a: Any, b: Any) -> None:
    """Require ‖u‖² ≤ ab with a, b ≥ 0, which is a rotated second-order cone."""
    new.require(SecondOrder(), jnp.concatenate([entries(a + b, a - b), 2 * u], -1))


def sum_of_squares(u: Array) -> Array:
    """‖u‖² along the last axis."""
    return jnp.sum(u * u, -1)


def _length(u: Array) -> Array:
    """The Euclidean norm, with a derivative of 0 at 0."""
    squares = sum_of_squares(u)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


@defines("abs", jnp.abs, Slope.BY_SIGN, signs=nonnegative, takes_limit=True)
def absolute(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Nonnegative(), entries(t - u, t + u))
    return t


@defines(
    "a maximum",
    lambda u: jnp.max(u, -1),
    Slope.INCREASING,
    axes=(1,),
    signs=lambda positive, negative: (positive.any(-1), negative.all(-1)),
    takes_limit=True,
)
def largest(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Nonnegative(), t[..., None] - u)
    return t


@defines(
    "a minimum",
    lambda u: jnp.min(u, -1),
    Slope.INCREASING,
    axes=(1,),
    curvature=-1,
    signs=lambda positive, negative: (positive.all(-1), negative.any(-1)),
    takes_limit=True,
)
def least(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Nonnegative(), u - t[..., None])
    return t


@defines(
    "a maximum norm",
    lambda u: jnp.max(jnp.abs(u), -1),
    Slope.BY_SIGN,
    axes=(1,),
    signs=nonnegative,
    takes_limit=True,
)
def largest_absolute(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Nonnegative(), t[..., None] - jnp.concatenate([u, -u], -1))
    return t


@defines("a norm", _length, Slope.BY_SIGN, axes=(1,), signs=nonnegative, takes_limit=True)
def norm(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(SecondOrder(), jnp.concatenate([t[..., None], u], -1))
    return t


@defines("a square", sum_of_squares, Slope.BY_SIGN, axes=(1,), signs=nonnegative, takes_limit=True)
def squared_norm(new: Form, u: Array) -> Array:
    return new.squares(u)


@defines("exp", jnp.exp, Slope.INCREASING, signs=nonnegative)
def exp(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Exponential(), entries(u, 1, t))
    return t


@defines("log", jnp.log, Slope.INCREASING, curvature=-1)
def log(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Exponential(), entries(t, 1, u))
    return t


@defines("log1p", jnp.log1p, Slope.INCREASING, curvature=-1, signs=lambda *signs: signs)
def log1p(new: Form, u: Array) -> Array:
    return log.form(new, 1 + u)


@defines(
    "a logarithm of summed exponentials",
    lambda u: jax.nn.logsumexp(u, -1),
    Slope.INCREASING,
    axes=(1,),
    signs=lambda _, negative: (True, negative.all(-1)),
)
def logsumexp(new: Form, u: Array) -> Array:
    """Each exp(u − t) is at most its share of 1. The second of two shares needs no unknown of its own."""
    t = new.bound()
    if u.shape[-1] == 2:
        first = new.unknown(lambda: jax.nn.sigmoid(u[..., 0] - u[..., 1]))
        shares = entries(first, 1 - first)
    else:
        shares = new.unknown(lambda: jax.nn.softmax(u))
        new.require(Nonnegative(), 1 - jnp.sum(shares, -1))
    new.require(Exponential(), entries(u - t[..., None], 1, shares))
    return t


@defines("entr", special.entr, Slope.NONE, curvature=-1)
def entr(new: Form, u: Array) -> Array:
    t = new.bound()
    new.require(Exponential(), entries(t, u, 1))
    return t


def _above_relative_entropy(new: Form, t: Array, p: Array, q: Array) -> None:
    """Require t ≥ p·log(p/q). A constant p of 0 would leave no point inside the cone, and p = q has the same value."""
    new.require(Exponential(), entries(-t, p if new.varies(0) else jnp.where(p == 0, q, p), q))


@defines("rel_entr", special.rel_entr, Slope.NONE, Slope.DECREASING)
def rel_entr(new: Form, p: Array, q: Array) -> Array:
    t = new.bound()
    _above_relative_entropy(new, t, p, q)
    return t


@defines("kl_div", special.kl_div, Slope.NONE, Slope.NONE, signs=nonnegative)
def kl_div(new: Form, p: Array, q: Array) -> Array:
    t = new.bound()
    _above_relative_entropy(new, t + p - q, p, q)
    return t


@functools.cache
def absolute_power(p: float) -> Atom:
    """|u|ᵖ, for p > 1."""

    @defines(f"a power of {p:g}", lambda u: jnp.abs(u) ** p, Slope.BY_SIGN, signs=nonnegative)
    def function(new: Form, u: Array) -> Array:
        t = new.bound()
        new.require(Power(1 / p), entries(t, 1, u))
        return t

    return function


@functools.cache
def power(p: float) -> Atom:
    """uᵖ on u ≥ 0, for p other than 0 and 1. The square root needs only a second-order cone."""

    def form(new: Form, u: Array) -> Array:
        t = new.bound()
        if p == 0.5:
            squares_within_product(new, t[..., None], u, 1)
        elif p < 0:
            new.require(Power(1 / (1 - p)), entries(t, u, 1))
        else:
            new.require(Power(min(p, 1 / p)), entries(u, 1, t) if p < 1 else entries(t, 1, u))
        if p > 1:
            new.require(Nonnegative(), u)
        return t

    return Atom(
        "sqrt" if p == 0.5 else f"a power of {p:g}",
        lambda u: jnp.maximum(u, 0) ** p,
        form,
        (Slope.DECREASING if p < 0 else Slope.BY_SIGN if p > 1 else Slope.INCREASING,),
        curvature=-1 if 0 < p < 1 else 1,
        signs=nonnegative,
        needs_nonnegative=p.is_integer(),
    )


@functools.cache
def p_norm(p: float) -> Atom:
    """‖u‖ₚ, for p > 1. Each |uᵢ|ᵖ is at most tᵖ⁻¹ times its share of t."""

    def value(u: Array) -> Array:
        return jnp.linalg.norm(u, p, -1)

    @defines("a norm", value, Slope.BY_SIGN, axes=(1,), signs=nonnegative)
    def function(new: Form, u: Array) -> Array:
        t, shares = new.bound(), new.unknown(lambda: jnp.abs(u) ** p * value(u)[..., None] ** (1 - p))
        new.require(Nonnegative(), t - jnp.sum(shares, -1))
        new.require(Power(1 / p), entries(shares, t[..., None], u))
        return t

    return function
