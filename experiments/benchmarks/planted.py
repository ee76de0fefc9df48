"""Programs on all six cones that are built around their own solution or certificate."""

from typing import Any

import numpy as np
from numpy.random import Generator

import jaxcone as jc

SHAPES = {"zero": (2,), "linear": (6,), "norm": (2, 4), "matrix": (3, 3), "exponential": (4, 3), "power": (3, 3)}
UNKNOWNS = 10


def _rays(rng: Generator, key: str, size: int, spread: float, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cone of a stack, a ray of its boundary and the ray of the dual cone's that is orthogonal to it."""
    rho = spread * rng.normal(size=(size, SHAPES[key][0]))
    one, sign = np.ones_like(rho), rng.choice([-1, 1], rho.shape)
    if key == "exponential":
        s, y = np.stack([rho, one, np.exp(rho)], -1), np.stack([-one, rho - 1, np.exp(-rho)], -1)
    elif key == "power":
        u, v = np.exp((alpha - 1) * rho), np.exp(alpha * rho)
        s, y = np.stack([u, v, sign], -1), np.stack([alpha / u, (1 - alpha) / v, -sign], -1)
    else:
        tail = rng.normal(size=(size, 2, 3))
        s = np.concatenate([np.linalg.norm(tail, axis=-1, keepdims=True), tail], -1)
        y = s * [1, -1, -1, -1]
    return s / np.linalg.norm(s, axis=-1, keepdims=True), y / np.linalg.norm(y, axis=-1, keepdims=True)


def complementary(rng: Generator, key: str, size: int, spread: float, alpha: np.ndarray) -> tuple[Any, Any]:
    """A strictly complementary s and y. A cone is tight, slack or at its apex."""
    shape = (size, *SHAPES[key])
    if key == "zero":
        return np.zeros(shape), rng.normal(size=shape)
    sizes = rng.uniform(0.5, 2, shape[:2])
    tight = rng.random(shape[:2]) < 0.25
    if key == "linear":
        return sizes * ~tight, sizes * tight
    if key == "matrix":
        frame = np.linalg.qr(rng.normal(size=shape))[0]
        return tuple((frame * (sizes * part)[:, None]) @ frame.mT for part in (~tight, tight))
    (s, y), place = _rays(rng, key, size, spread, alpha), rng.random((*shape[:2], 1))
    inside = {"norm": ([1, 0, 0, 0],) * 2, "exponential": ([-1, 1, 1], [-1, 0, 1]), "power": ([1, 1, 0],) * 2}[key]
    slack, apex = place < 0.5, place > 0.95
    s, y = (s + slack * np.array(inside[0]) / 2) * ~apex, (y + apex * np.array(inside[1]) / 2) * ~slack
    return s * sizes[..., None], y * rng.uniform(0.5, 2, (*shape[:2], 1))


def planted(
    rng: Generator, size: int, *, scaled: bool = True, curved: bool = True
) -> tuple[jc.Program, dict[str, Any]]:
    """A batch, and its `x`, `value` and `status`.

    Unless it is well `scaled`, its rays spread further, its rows and columns have sizes from 1e-2 to 1e2, and a tenth
    of it each is infeasible and unbounded.
    """
    n, alpha = UNKNOWNS, rng.uniform(*((0.1, 0.9) if scaled else (0.01, 0.99)), (size, 3))
    kinds = np.ones(size, int) if scaled else rng.choice([1, 2, 3], size, p=[0.8, 0.1, 0.1])
    pairs = {key: complementary(rng, key, size, 1 if scaled else 3, alpha) for key in SHAPES}
    rows = {key: rng.normal(size=(size, *shape, n)) for key, shape in SHAPES.items()}
    rows["matrix"] = (rows["matrix"] + rows["matrix"].swapaxes(1, 2)) / 2
    A = np.concatenate([leaf.reshape(size, -1, n) for leaf in rows.values()], 1)
    s, y = (np.concatenate([pair[side].reshape(size, -1) for pair in pairs.values()], 1) for side in (0, 1))
    x, root = rng.normal(size=(size, n)), curved * rng.normal(size=(size, n, n)) / np.sqrt(n)
    infeasible, unbounded = (kinds == 2)[:, None], (kinds == 3)[:, None]

    # With Aᵀy = 0 a b that has bᵀy < 0 is infeasible. With Ad = −s and Pd = 0 a c that has cᵀd < 0 is unbounded.
    unit, ray = y / np.linalg.norm(y, axis=1, keepdims=True), rng.normal(size=(size, n, 1))
    ray /= np.linalg.norm(ray, axis=1, keepdims=True)
    A -= infeasible[..., None] * unit[..., None] * (unit[:, None] @ A)
    A -= unbounded[..., None] * (A @ ray + s[..., None]) * ray.mT
    P = root @ root.mT + 0.1 * curved * np.eye(n)
    across = np.eye(n) - unbounded[..., None] * ray * ray.mT
    P = across @ P @ across
    margins = np.concatenate([_centre(key, size).reshape(size, -1) for key in SHAPES], 1)
    b = (A @ x[..., None])[..., 0] + s - infeasible * unit + unbounded * margins
    c = -(P @ x[..., None] + A.mT @ (y + infeasible * margins)[..., None])[..., 0] - unbounded * ray[..., 0]
    value = np.sum(x * ((P @ x[..., None])[..., 0] / 2 + c), 1)

    columns, leaves, start = 10 ** (rng.uniform(-2, 2, (size, n)) * (not scaled)), {}, 0
    for key, shape in SHAPES.items():
        count, per_cone = (
            int(np.prod(shape)),
            (size, 1, 1) if key == "matrix" else (size, shape[0], 1)[: 1 + len(shape)],
        )
        factors = 10 ** (rng.uniform(-2, 2, per_cone) * (not scaled))
        own = (A * columns[:, None])[:, start : start + count].reshape(size, *shape, n)
        leaves[key], start = (
            (own * factors[..., None], b[:, start : start + count].reshape(size, *shape) * factors),
            start + count,
        )
    cones = (jc.Zero(), jc.Nonnegative(), jc.SecondOrder(), jc.PSD(), jc.Exponential(), jc.Power(alpha))
    A_leaves, b_leaves = ({key: leaf[side] for key, leaf in leaves.items()} for side in (0, 1))
    P = P * columns[..., None] * columns[:, None] if curved else None
    program = jc.Program(c * columns, A_leaves, b_leaves, dict(zip(SHAPES, cones, strict=True)), P)
    return program, {"x": x / columns, "value": value, "status": kinds}


def _centre(key: str, size: int) -> np.ndarray:
    """A point inside both the cone and its dual."""
    own = {
        "zero": 0,
        "linear": 1,
        "norm": [1, 0, 0, 0],
        "matrix": np.eye(3),
        "exponential": [-1, 1, 1],
        "power": [1, 1, 0],
    }
    return np.broadcast_to(own[key], (size, *SHAPES[key]))
