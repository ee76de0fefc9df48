"""Lanczos's recurrence on a symmetric operator: the ends of its spectrum, and the solution of least residual."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.core.numerics import or_one

Operator = Callable[[Array], Array]


def probe(size: int, seed: Any, dtype: Any) -> Array:
    """A fixed vector that looks random, with entries of size ½ to 1. A hash compiles far sooner than a generator."""
    bits = jnp.arange(size, dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * (jnp.asarray(seed).astype(jnp.uint32) + 1)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    centred = (bits >> 8).astype(dtype) / 2**24 - 0.5
    return centred + jnp.where(centred < 0, -0.5, 0.5).astype(dtype)


class _Lanczos(NamedTuple):
    """Two orthonormal vectors in a row, and the length that the second had."""

    last: Array
    vector: Array
    length: Array

    @classmethod
    def of(cls, start: Array) -> "_Lanczos":
        length = jnp.linalg.norm(start)
        return cls(jnp.zeros_like(start), start / or_one(length), length)

    def step(self, operator: Operator) -> tuple["_Lanczos", Array]:
        """The next two, and the diagonal entry. Once the space is exhausted, all that follows is 0."""
        image = operator(self.vector) - self.length * self.last
        diagonal = jnp.sum(image * self.vector)
        rest = image - diagonal * self.vector
        length = jnp.linalg.norm(rest)
        goes_on = length > 8 * jnp.finfo(rest.dtype).eps * jnp.abs(diagonal)
        return _Lanczos(self.vector, jnp.where(goes_on, rest / length, 0), jnp.where(goes_on, length, 0)), diagonal


def ritz_values(operator: Operator, start: Array, steps: int) -> Array:
    """Rising estimates of eigenvalues, and perhaps zeros. The outer ones near the ends of the spectrum from within."""

    def step(carry: tuple[Array, _Lanczos, Array]) -> tuple[Array, _Lanczos, Array]:
        count, old, entries = carry
        new, diagonal = old.step(operator)
        return count + 1, new, entries.at[count].set(jnp.stack([diagonal, new.length]))

    first = jnp.int32(0), _Lanczos.of(start), jnp.zeros((steps, 2), start.dtype)
    diagonal, beside = while_loop(lambda carry: (carry[0] < steps) & (carry[1].length > 0), step, first)[2].T
    return jnp.linalg.eigvalsh(jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1))


class _Minres(NamedTuple):
    basis: _Lanczos
    solution: Array
    directions: tuple[Array, Array]
    rotation: tuple[Array, Array]
    pending: tuple[Array, Array]
    residual: Array
    norm: Array
    is_least: Array
    steps: Array


def least_residual(operator: Operator, rhs: Array, tol: Any, limit: int) -> Array:
    """The solution by Paige and Saunders's MINRES, which keeps five vectors however many steps it takes.

    It stops when the residual is `tol` of `rhs`, or lies in the null space to that accuracy. In the second case
    the solution has grown along the residual, and that part is taken out.
    """

    def step(old: _Minres) -> _Minres:
        basis, diagonal = old.basis.step(operator)
        (cosine, sine), (near, far) = old.rotation, old.pending
        above, pivot = cosine * near + sine * diagonal, sine * near - cosine * diagonal
        pending = -cosine * basis.length, sine * basis.length
        norm, length = jnp.maximum(old.norm, jnp.hypot(diagonal, basis.length)), jnp.hypot(pivot, basis.length)
        is_least = jnp.hypot(pivot, pending[0]) <= tol * norm
        cosine, sine = jnp.where(is_least, 0, pivot / length), jnp.where(is_least, 1, basis.length / length)
        direction = (old.basis.vector - far * old.directions[0] - above * old.directions[1]) / or_one(length)
        solution = old.solution + cosine * old.residual * direction
        directions = old.directions[1], direction
        return _Minres(
            basis, solution, directions, (cosine, sine), pending, sine * old.residual, norm, is_least, old.steps + 1
        )

    basis, zeros = _Lanczos.of(rhs), jnp.zeros_like(rhs)
    zero = jnp.zeros_like(basis.length)
    first = _Minres(
        basis, zeros, (zeros, zeros), (zero - 1, zero), (zero, zero), basis.length, zero, zero > 0, jnp.int32(0)
    )
    last = while_loop(
        lambda now: (now.residual > tol * basis.length) & ~now.is_least & (now.steps < limit), step, first
    )
    unmet = rhs - operator(last.solution)
    along = jnp.where(last.is_least, jnp.sum(unmet * last.solution) / or_one(jnp.sum(unmet * unmet)), 0)
    return last.solution - along * unmet
