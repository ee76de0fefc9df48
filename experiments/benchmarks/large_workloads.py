"""Single programs with random patterns, which no order of elimination keeps sparse, and planted answers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import sparse

import jaxcone as jc


class Planted(NamedTuple):
    """A program with SciPy matrices, and its optimal value."""

    program: jc.Program
    value: float


def _random(rng: Generator, m: int, n: int, each: int) -> sparse.csr_array:
    columns = rng.integers(n, size=m * each, dtype=np.int32)
    matrix = sparse.csr_array((rng.normal(size=m * each), columns, each * np.arange(m + 1, dtype=np.int32)), (m, n))
    matrix.sum_duplicates()
    return matrix


def _planted(x: np.ndarray, P: Any, *leaves: tuple[Any, Any, np.ndarray, np.ndarray]) -> Planted:
    """From a cone, a matrix, a slack and a dual for each leaf."""
    Px = 0 * x if P is None else P @ x
    c = -Px - sum(A.T @ y.ravel() for _, A, _, y in leaves)
    b = [(A @ x).reshape(s.shape) + s for _, A, s, _ in leaves]
    return Planted(jc.Program(c, [leaf[1] for leaf in leaves], b, [leaf[0] for leaf in leaves], P), c @ x + x @ Px / 2)


def linear(rng: Generator, nonzeros: int) -> Planted:
    """In standard form, with 25 entries in a row, and a quarter of the unknowns positive."""
    m, n = nonzeros // 25, nonzeros // 10
    size, basic = rng.uniform(0.1, 2, n), rng.random(n) < 0.25
    rows = (jc.Zero(), _random(rng, m, n, 25), np.zeros(m), rng.normal(size=m))
    return _planted(
        size * basic, None, rows, (jc.Nonnegative(), -sparse.eye_array(n, format="csr"), size * basic, size * ~basic)
    )


def quadratic(rng: Generator, nonzeros: int) -> Planted:
    """A sparse sum of squares with a small ridge, under inequalities of which a third are tight."""
    m, n = nonzeros // 12, nonzeros // 20
    root, size, tight = _random(rng, n // 2, n, 3), rng.uniform(0.1, 2, m), rng.random(m) < 1 / 3
    P = sparse.csr_array(root.T @ root + 0.1 * sparse.eye_array(n))
    return _planted(rng.normal(size=n), P, (jc.Nonnegative(), _random(rng, m, n, 10), size * ~tight, size * tight))


def second_order(rng: Generator, nonzeros: int) -> Planted:
    """A linear cost over cones of size 4: a quarter each at the apex and slack, and the rest on the boundary."""
    count, n = nonzeros // 40, nonzeros // 25
    tail, kind = rng.normal(size=(count, 3)), rng.integers(4, size=(count, 1))
    difference = np.hstack([np.linalg.norm(tail, axis=1, keepdims=True) * np.array([-2, -0.3, 0.3, 2])[kind], tail])
    radius = np.linalg.norm(tail, axis=1, keepdims=True)
    low, high = np.maximum(difference[:, :1] - radius, 0), np.maximum(difference[:, :1] + radius, 0)
    s = np.hstack([high + low, (high - low) * tail / radius]) / 2
    return _planted(rng.normal(size=n), None, (jc.SecondOrder(), _random(rng, 4 * count, n, 10), s, s - difference))


WORKLOADS = {"LP": linear, "QP": quadratic, "Second-order": second_order}


def noisy_picture(rng: Generator, side: int) -> np.ndarray:
    """A disc and a bar."""
    i, j = np.indices((side, side)) / side
    return ((i - 0.4) ** 2 + (j - 0.4) ** 2 < 0.07) + 0.5 * (abs(j - 0.8) < 0.08) + 0.2 * rng.normal(size=i.shape)


def denoised(picture: jax.Array, weight: jax.Array, **options: Any) -> jc.Solution:
    """Minimise ½‖u − picture‖² + weight·Σ‖∇u‖. The unknown is u, and then a bound on each norm."""
    size = picture.size

    def cones(x: jax.Array) -> jax.Array:
        u, bounds = x.reshape(2, *picture.shape)
        return -jnp.stack([bounds, jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])], -1)

    A = jc.LinearMap(cones, 2 * size, dtype=picture.dtype)
    P = sparse.coo_array((np.ones(size), (np.arange(size),) * 2), (2 * size, 2 * size))
    c, b = jnp.append(-picture.ravel(), jnp.full(size, weight)), jnp.zeros((*picture.shape, 3))
    return jc.solve(jc.Program(c, A, b, jc.SecondOrder(), P, (picture**2).sum() / 2), **options)
