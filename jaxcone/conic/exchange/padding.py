"""Round a small dense program up to one of a few shapes, so that a run over many programs compiles a few times.

A spare unknown is held at 0 by an equality. A spare equality reads 0 = 0, a spare inequality or second-order cone is
switched off, and a short second-order cone gains entries of 0. None of these changes a solution, a certificate, or the
units that they are judged in.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcone.cones import Exponential, Nonnegative, SecondOrder, Zero
from jaxcone.conic.program import Program
from jaxcone.linalg.sparse import Sparse

_LEAST, _MOST_UNKNOWNS, _MOST_ROWS = 32, 256, 4096


class Padded(NamedTuple):
    """The larger program, the caller's, and for each of the caller's leaves its key and places in the larger."""

    program: Program
    original: Program
    places: dict[Any, tuple[str, tuple[slice, ...]]]

    def cut(self, result: Any) -> Any:
        """A result of the larger program, in NumPy arrays, as one of the caller's."""

        def element(leaves: dict[str, np.ndarray]) -> dict[Any, np.ndarray]:
            pairs = self.places.items()
            return {key: leaves[name][place].reshape(np.shape(self.original.b[key])) for key, (name, place) in pairs}

        return dataclasses.replace(result, x=result.x[: len(self.original.c)], s=element(result.s), y=element(result.y))

    def grow(self, start: Any) -> Any:
        """The inverse of `cut`."""
        s = {name: np.where(np.isfinite(b), b, 0) for name, b in self.program.b.items()}
        y = {name: np.zeros_like(b) for name, b in s.items()}
        for key, (name, place) in self.places.items():
            for large, own in ((s, start.s), (y, start.y)):
                large[name][place] = np.reshape(own[key], large[name][place].shape)
        return dataclasses.replace(start, x=np.pad(start.x, (0, len(self.program.c) - len(start.x))), s=s, y=y)


def rounded(count: int, least: int, factor: int = 2) -> int:
    """The first of `least`, `factor` times that, and so on, that reaches `count`."""
    while least < count:
        least *= factor
    return least


def padded(program: Program) -> Padded | None:
    """For NumPy arrays in dicts. It is None if the program is sparse, or too large to gain."""
    if any(isinstance(leaf, Sparse) for leaf in (program.P, *program.A.values())):
        return None
    n = len(program.c)
    N = rounded(n, _LEAST)
    cones: dict[str, Any] = {"zero": Zero(), "nonnegative": Nonnegative()}
    used = {"zero": N - n, "nonnegative": 0}
    tails: dict[str, tuple[int, ...]] = dict.fromkeys(cones, ())
    places: dict[Any, tuple[str, tuple[slice, ...]]] = {}
    for key, cone in program.cone.items():
        shape = np.shape(program.b[key])
        tail = shape[len(shape) - cone.axes :]
        name, own = _leaf_for(cone, tail, len(places)), math.prod(shape[: len(shape) - cone.axes])
        cones[name], first = cone, used.get(name, 0)
        tails[name] = (rounded(tail[0], _LEAST // 2, 4),) if isinstance(cone, SecondOrder) else tail
        used[name], places[key] = first + own, (name, (slice(first, first + own), *map(slice, tail)))
    b = {name: _spare(cone, used[name], tails[name], N) for name, cone in cones.items()}
    arrays = (program.c, *program.A.values(), *program.b.values())
    if N > _MOST_UNKNOWNS or sum(map(np.size, b.values())) > _MOST_ROWS or any(map(np.iscomplexobj, arrays)):
        return None

    A = {name: np.zeros((*own.shape, N)) for name, own in b.items()}
    for key, (name, place) in places.items():
        shape, b[name][place[0]] = b[name][place].shape, 0
        b[name][place], A[name][(*place, slice(n))] = (
            np.reshape(program.b[key], shape),
            np.reshape(program.A[key], (*shape, n)),
        )
    A["zero"][: N - n, n:] = np.eye(N - n) * (max(np.abs(leaf).max(initial=0) for leaf in A.values()) or 1)
    P, offset = None if program.P is None else np.pad(program.P, (0, N - n)), np.float64(program.offset or 0)
    return Padded(Program(np.pad(program.c, (0, N - n)), A, b, cones, P, offset, program.maximize), program, places)


def _leaf_for(cone: Any, tail: tuple[int, ...], place: int) -> str:
    if isinstance(cone, SecondOrder):
        return f"second_order_{rounded(tail[0], _LEAST // 2, 4)}"
    return type(cone).__name__.lower() + ("" if isinstance(cone, Zero | Nonnegative | Exponential) else f"_{place}")


def _spare(cone: Any, count: int, tail: tuple[int, ...], unknowns: int) -> np.ndarray:
    """A leaf of b with room for `count` cones, none of which constrains anything."""
    if isinstance(cone, Zero):
        return np.zeros(rounded(count, unknowns))
    if isinstance(cone, Nonnegative):
        return np.full(rounded(count, 4 * unknowns), np.inf)
    if isinstance(cone, SecondOrder):
        return np.tile(np.where(np.arange(tail[0]) == 0, np.inf, 0), (rounded(count, max(64 // tail[0], 1), 4), 1))
    if isinstance(cone, Exponential):
        return np.tile([-1.0, 1.0, 1.0], (rounded(count, unknowns // 2), 1))
    return np.zeros((count, *tail))
