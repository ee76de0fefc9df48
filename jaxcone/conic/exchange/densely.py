"""When one solve of a sparse program on the host is better done with dense matrices."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxcone.conic.program import Program
from jaxcone.core.status import Status
from jaxcone.linalg.sparse import Sparse

T = TypeVar("T")

_SMALL = 5e8
"""With m·n² below this, all the dense steps take less time than the sparse factorisation takes to compile."""


def solve_once(program: Program, run: Callable[[Program], T], status: Callable[[T], Any], max_bytes: float) -> T:
    """`run(program)`, for a program of NumPy data whose cone is a dict.

    It is made dense if it is small, and for a second try if the first stalls and the dense matrices fit in `max_bytes`,
    since QR keeps more digits than the sparse factorisation does.
    """
    if not any(isinstance(leaf, Sparse) for leaf in (program.P, *program.A.values())):
        return run(program)
    m, n = sum(map(np.size, program.b.values())), len(program.c)
    if (m + n) * n * n < _SMALL and 8 * (m + n) * n <= max_bytes:
        return run(_dense(program))
    first = run(program)
    if status(first) != Status.INACCURATE or 8 * (m + n) * n > max_bytes:
        return first
    second = run(_dense(program))
    return first if status(second) in (Status.INACCURATE, Status.MAX_STEPS) else second


def _dense(program: Program) -> Program:
    def array(leaf: Any) -> Any:
        return leaf.to_scipy().toarray() if isinstance(leaf, Sparse) else leaf

    A = {key: array(leaf).reshape(*np.shape(program.b[key]), len(program.c)) for key, leaf in program.A.items()}
    return dataclasses.replace(program, A=A, P=array(program.P))
