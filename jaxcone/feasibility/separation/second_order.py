"""Section 6.2: deep separation for F = {y : ‖My‖ ≤ gᵀy}, by projecting onto F.

The projection of x is y = (I + μMᵀM)⁻¹(x + sg) with s = μgᵀy for one μ > 0, and y − x = Aᵀ(s, −μMy) is the deepest
vector of the dual cone. In the singular vectors of M a trial μ costs O(n), and its result tells on which side the
right μ lies.

The paper cites a mixture of Newton's method and binary search in the eigenvectors of MᵀM − ggᵀ. We use the binary
search alone, since the gap asked for is coarse, and never form that matrix, whose negative eigenvalue is the square
of the width.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import while_loop
from jaxcone.feasibility.separation.answer import Separation, answer

_SMALLEST_MULTIPLIER = 1e-12


class SingularFactors(NamedTuple):
    """`A = [gᵀ; 0] basisᵀ + left · diag(singular) · basisᵀ`, where `basis` has orthonormal columns."""

    left: Array
    singular: Array
    g: Array
    basis: Array


class _Bisection(NamedTuple):
    low: Array
    high: Array
    distance: Array  # from x to the nearest point of F seen so far
    cosine: Array  # of the deepest dual vector seen so far, which `tail` and `head` describe
    head: Array
    tail: Array


def factorize(A: Array) -> SingularFactors:
    """Prepare one block, of shape `(d, n)`, for any number of calls."""
    span, triangle = jnp.linalg.qr(A.T)
    left, singular, right = jnp.linalg.svd(triangle.T.at[0].set(0), full_matrices=False)
    return SingularFactors(left, singular, right @ triangle[:, 0], span @ right.T)


def deep_second_order(A: Array, factors: SingularFactors, x: Array, t: Any) -> Separation:
    """Solve problem (12) to a duality gap of t/2, then accept the unit vector x or separate it to a depth of t/2."""
    left, singular, g, basis = factors
    z, eps = x @ basis, float(jnp.finfo(x.dtype).eps)

    def bisect(search: _Bisection) -> _Bisection:
        middle = (search.low + search.high) / 2
        mu = jnp.exp(middle)
        shrink = 1 / (1 + mu * singular**2)
        pole, along = 1 - mu * jnp.sum(g * g * shrink), jnp.sum(g * z * shrink)
        bent = jnp.linalg.norm(singular * shrink * (pole * z + mu * along * g))
        too_small = jnp.where(pole < 0, -bent, bent) > along
        search = search._replace(
            low=jnp.where(too_small, middle, search.low), high=jnp.where(too_small, search.high, middle)
        )
        # s = μgᵀy has a pole, where the s that puts the weights on the boundary of the cone takes over.
        for s in (mu * along / pole, _boundary_head(mu * singular * shrink * z, mu * singular * shrink * g)):
            y = shrink * (z + s * g)
            tail = -mu * singular * y
            head = jnp.maximum(s, jnp.linalg.norm(tail))
            d = head * g + singular * tail
            cosine, distance = d @ z / jnp.linalg.norm(d), jnp.linalg.norm(y - z)
            nearer = (jnp.linalg.norm(singular * y) <= g @ y) & (distance < search.distance)
            deeper = cosine < search.cosine
            search = search._replace(
                distance=jnp.where(nearer, distance, search.distance),
                cosine=jnp.where(deeper, cosine, search.cosine),
                head=jnp.where(deeper, head, search.head),
                tail=jnp.where(deeper, tail, search.tail),
            )
        return search

    zero = jnp.zeros((), x.dtype)
    inside = jnp.linalg.norm(singular * z) <= g @ z
    first = _Bisection(
        low=zero + math.log(_SMALLEST_MULTIPLIER),
        high=zero - 2 * math.log(4 * eps),
        distance=jnp.where(inside, 0, jnp.linalg.norm(z)),
        cosine=zero,
        head=zero,
        tail=jnp.zeros_like(z),
    )
    last = while_loop(lambda s: (s.distance + s.cosine > t / 2) & (s.high - s.low > 256 * eps), bisect, first)
    tail = (left @ last.tail)[1:]
    weights = jnp.concatenate([jnp.maximum(last.head, jnp.linalg.norm(tail))[None], tail])
    d = weights @ A
    separated = d @ x < -t / 2 * jnp.linalg.norm(d)
    return answer(~separated & (last.distance <= t), separated, d, weights)


def _boundary_head(a: Array, b: Array) -> Array:
    """The smallest s > 0 with ‖a + sb‖ = s. If there is none, the value is NaN or negative."""
    cross, slack = a @ b, 1 - b @ b
    root = jnp.sqrt(cross**2 + slack * (a @ a))
    return jnp.where(cross > 0, (root + cross) / slack, (a @ a) / (root - cross))
