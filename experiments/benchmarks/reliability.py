"""Awkward programs, on which the tests compare the default with `InteriorPoint()`."""

from functools import partial

import numpy as np
from numpy.random import Generator

import jaxcone as jc

SHARED = jc.Program(0, None, 0, None, None)
INTERIOR = partial(jc.solve, method=jc.methods.InteriorPoint())


def awkward(rng: Generator, size: int, n: int, m: int, *, shared: bool) -> jc.Program:
    """QPs with two equalities. Some have a singular P, repeated rows, a degenerate vertex, bad scales or no point."""
    count = 1 if shared else size

    def sometimes(*shape: int) -> np.ndarray:
        return rng.random(shape) < 0.25

    root, A = rng.normal(size=(count, n, n)), rng.normal(size=(count, m + 2, n))
    root[sometimes(count), :, n // 2 :] = 0
    A[:, 3] = -A[:, 2]
    for row, twin in (1, 0), (5, 4):
        A[:, row] = np.where(sometimes(count, 1), 2 * A[:, twin], A[:, row])
    A[sometimes(count), 2:, 0] = 0
    free = sometimes(count) & sometimes(count)
    A[free, :, -1], root[free, -1] = 0, 0
    slack = rng.random((size, m + 2)) * ~(sometimes(size, 1) & (rng.random((size, m + 2)) < 0.7))
    slack[:, :2], slack[:, 2] = (
        0,
        np.where(sometimes(size), -slack[:, 3] - 10 ** rng.uniform(-10, 0, size), slack[:, 2]),
    )
    b, c = (
        (A @ rng.normal(size=(size, n, 1)))[..., 0] + slack,
        rng.normal(size=(size, n)) * 10 ** rng.uniform(-1, 2, (size, 1)),
    )
    rows, columns = (10 ** (rng.uniform(-3, 3, (count, k)) * sometimes(count, 1)) for k in (m + 2, n))
    A, b, P = A * rows[..., None] * columns[:, None], b * rows, root @ root.mT * columns[..., None] * columns[:, None]
    A, P = (A[0], P[0]) if shared else (A, P)
    cone = (jc.Zero(), jc.Nonnegative())
    return jc.Program(c * columns, (A[..., :2, :], A[..., 2:, :]), (b[:, :2], b[:, 2:]), cone, P)
