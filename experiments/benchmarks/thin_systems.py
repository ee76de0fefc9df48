"""Feasibility systems that are thin because of the cone's boundary, so that no change of unknowns widens them."""

from typing import Any

import numpy as np

import jaxcone as jc


def unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def system(rng: np.random.Generator, m: int, n: int, rho: float, kind: str) -> np.ndarray:
    """Rotated unit rows of width `rho`. If "flat" all of them have that margin; if "spread" only n have."""
    around = unit(rng.normal(size=(m, n - 1)))
    around[n - 1] = -unit(rng.uniform(0.1, 1, n - 1) @ around[: n - 1])
    height = np.full((m, 1), rho)
    if kind == "spread":
        height[n:] += np.minimum(np.abs(rng.normal(size=(m - n, 1))) / np.sqrt(n), 0.5)
    rows = np.hstack([height, np.sqrt(1 - height**2) * around])
    return rng.permutation(rows) @ np.linalg.qr(rng.normal(size=(n, n)))[0]


def thin(rng: np.random.Generator, cone: Any, margin: float, n: int = 12) -> np.ndarray:
    """A point X and weights Y on opposite faces, with Aᵀ Y = 0 but for the `margin` by which X leaves its face."""
    if cone == jc.PSD():
        sizes, face = rng.uniform(0.1, 1, 8), np.arange(8) < 4
        X, Y = np.diag(np.where(face, margin, sizes)), np.diag(face * sizes)
    elif cone == jc.SecondOrder():
        tails = unit(rng.normal(size=(15, 3)))
        X, Y = np.c_[np.full(15, 1 + margin), -tails], np.c_[np.ones(15), tails]
    else:
        sizes, face = rng.uniform(0.1, 1, (6, 10)), np.arange(60).reshape(6, 10) < n
        X, Y = np.where(face, margin, sizes), face * sizes
    A = rng.normal(size=(*X.shape, n))
    A = A + A.swapaxes(0, 1) if cone == jc.PSD() else A
    A -= Y[..., None] * np.tensordot(Y, A, 2) / np.sum(Y * Y)
    A[..., 0] = X
    return A @ np.linalg.qr(rng.normal(size=(n, n)))[0]
