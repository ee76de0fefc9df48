"""Round small programs and point sets up to a few common shapes, so that a run over many compiles only a few times."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcone.cones import Exponential, Nonnegative, SecondOrder, Zero
from jaxcone.conic.program import Program

_LEAST_UNKNOWNS, _MOST_UNKNOWNS, _MOST_ROWS = 32, 256, 4096
_LEAST_CONE_SIZE = 16


class Padded(NamedTuple):
    """A padded program, the original's number of unknowns, and the key and place that each original leaf has in it."""

    program: Program
    unknowns: int
    places: dict[str, tuple[str, tuple[slice, ...]]]

    def unpad(self, result: Any) -> Any:
        """Turn a result of the padded program, in NumPy arrays, into one of the original."""
        s, y = ({key: part[name][place] for key, (name, place) in self.places.items()} for part in (result.s, result.y))
        return dataclasses.replace(result, x=result.x[: self.unknowns], s=s, y=y)

    def pad(self, start: Any) -> Any:
        """Turn a result of the original program into a start for the padded one."""
        s = {name: np.where(np.isfinite(b), b, 0) for name, b in self.program.b.items()}
        y = {name: np.zeros_like(b) for name, b in s.items()}
        for key, (name, place) in self.places.items():
            s[name][place], y[name][place] = start.s[key], start.y[key]
        return dataclasses.replace(start, x=pad_to(start.x, len(self.program.c)), s=s, y=y)


def padded_program(program: Program) -> Padded | None:
    """Pad a dense program with the leaves of `RowMap.of_blocks`, or return None if it is too large to gain.

    A spare unknown is held at 0 by an equality. A spare equality reads 0 = 0, a spare inequality or second-order cone
    is switched off, and a short second-order cone gains entries of 0. None of these changes a solution, a certificate,
    or the units that they are judged in.
    """
    n = len(program.c)
    N = _rounded(n, _LEAST_UNKNOWNS)
    cones: dict[str, Any] = {"zero": Zero(), "nonnegative": Nonnegative()}
    shapes, places = {"zero": [N - n], "nonnegative": [0]}, {}
    for key, cone in program.cone.items():
        count, *tail = program.b[key].shape
        room = [_rounded(tail[0], _LEAST_CONE_SIZE, 4)] if isinstance(cone, SecondOrder) else tail
        name = f"second_order_{room[0]}" if isinstance(cone, SecondOrder) else key
        first = shapes[name][0] if name in shapes else 0
        cones[name], shapes[name] = cone, [first + count, *room]
        places[key] = name, (slice(first, first + count), *map(slice, tail))
    b = {name: _spare_cones(cone, N, *shapes[name]) for name, cone in cones.items()}
    if N > _MOST_UNKNOWNS or sum(leaf.size for leaf in b.values()) > _MOST_ROWS:
        return None

    A = {name: np.zeros((*leaf.shape, N)) for name, leaf in b.items()}
    for key, (name, place) in places.items():
        b[name][place], A[name][(*place, slice(n))] = program.b[key], program.A[key]
    A["zero"][: N - n, n:] = np.eye(N - n) * (max(np.abs(leaf).max(initial=0) for leaf in A.values()) or 1)
    P, offset = None if program.P is None else pad_to(program.P, N, N), np.float64(program.offset or 0)
    return Padded(Program(pad_to(program.c, N), A, b, cones, P, offset, program.maximize), n, places)


def _spare_cones(cone: Any, unknowns: int, count: int, *tail: int) -> np.ndarray:
    """A leaf of b with room for at least `count` cones, none of which constrains anything."""
    if isinstance(cone, Zero):
        return np.zeros(_rounded(count, unknowns))
    if isinstance(cone, Nonnegative):
        return np.full(_rounded(count, 4 * unknowns), np.inf)
    if isinstance(cone, SecondOrder):
        return np.tile(pad_to(np.array([np.inf]), *tail), (_rounded(count, max(64 // tail[0], 1), 4), 1))
    if isinstance(cone, Exponential):
        return np.tile([-1.0, 1.0, 1.0], (_rounded(count, unknowns // 2), 1))
    return np.zeros((count, *tail))


def padded_count(count: int) -> int:
    """The padded number of points: 64, 256, 512, 1024, and then one of four sizes in each doubling."""
    power = 64 if count <= 64 else _rounded(count, 256)
    stride = power if power <= 1024 else power // 8
    return -(-count // stride) * stride


def padded_points(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`X` in a common shape, and the mask of its original rows. A column of zeros changes no distance."""
    count, width = X.shape
    size = padded_count(count)
    return pad_to(X, size, _rounded(width, 8) if width <= 64 else width), np.arange(size) < count


def pad_to(array: np.ndarray, *shape: int) -> np.ndarray:
    """`array` with zeros after it, in `shape`."""
    return np.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])


def _rounded(count: int, least: int, factor: int = 2) -> int:
    """The first of `least`, `factor` times that, and so on, that reaches `count`."""
    while least < count:
        least *= factor
    return least
