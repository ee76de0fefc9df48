"""The linear system of a Newton step on the optimality conditions, and what a solver of it provides.

    P u + Bᵀv = f
    B u − D v = g,      B = TA

T scales the rows, a cone at a time. D is diagonal, between 0 and 1. Where it is below 1 the row holds with little or no
slack, as an equality does, and T has multiplied it by a large weight. What is factored is a regularised system, with 1
for all of D and a little added to P. Iterative refinement against the true system removes what that and rounding left.
"""

import abc
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array

from jaxcone.linalg.operator import Matrix, SymmetricMatrix

Vectors = tuple[Array, Array]
"""A right-hand side (f, g), or the solution (u, v)."""

Kronecker = list[tuple[Array, Array]]
"""Pairs U, V of stacks of symmetric matrices, for the map X ↦ ΣUXV. It takes symmetric matrices to symmetric ones."""


class RowScaling(Protocol):
    """T, as a pytree. It acts along the last axis, and carries along any before it."""

    def apply(self, v: Array, /) -> Array:
        """Tv."""

    def transpose(self, v: Array, /) -> Array:
        """Tᵀv."""

    def of_block(self, index: int, /) -> "RowScaling":
        """T on the coordinates of one block of cones."""

    def congruence(self) -> Array | None:
        """The stack of G, if T is X ↦ GXGᵀ on one block of real semidefinite cones."""

    def kronecker(self) -> Kronecker | None:
        """The factors of TᵀT, for a T on one block of real semidefinite cones. None if it has no such form."""


class NewtonSystem(NamedTuple):
    """The matrices of the system.

    Attributes:
        D: the diagonal of D, or None if it is all 1.
        weight: what T multiplies an equality by.
        balance: how far the regularisation spares the second equation at the cost of the first, from 0 to 1. Only a
            solver that `balances` reads it.
    """

    P: SymmetricMatrix | None
    A: Matrix
    T: RowScaling
    D: Array | None
    weight: Array
    balance: Any = 0.0


class Factors(Protocol):
    """A factored system, as a pytree."""

    def products(self, u: Array, v: Array, /) -> Vectors:
        """Pu + Bᵀv, and Bu."""

    def back_substitute(self, f: Array, g: Array, /, *, stably: bool = True) -> Vectors:
        """The solution of the regularised system. Factors from a quick factorisation must not be asked for `stably`."""

    def residual_weights(self) -> Array:
        """What multiplies the residual of each row to measure it. It is 0 where `back_substitute` leaves none."""

    def regularization(self) -> tuple[Array, Array | float]:
        """What `factor_on_boundary` added to the diagonal of P, and to the 1 in the place of D."""


@runtime_checkable
class HasScales(Protocol):
    """Factors of P + BᵀB that apply B anew in each product, so that its rounding differs from one to the next."""

    @property
    def scales(self) -> Array:
        """What brings the diagonal of P + BᵀB to 1, from both sides."""


class LinearSolver(abc.ABC):
    """One way to factor the systems of a program. It holds what was analysed while tracing, and no traced value.

    An interior point starts with quick solves, and once they are too inexact it factors `stably` and refines.
    """

    inexact_rows: np.ndarray | None = None
    """The rows of cones whose equation a solve meets only as well as the others, if any. The rest hold to rounding."""

    balances = False
    """Whether the regularisation can move the error of a refined solve from one equation to the other."""

    effort = 1
    """What multiplies the passes of refinement that a method asks for."""

    forcing: float | None = None
    """The share of an iterate's residuals that a refined solve may leave. With None it refines down to rounding."""

    @abc.abstractmethod
    def equality_weight(self, dtype: Any, stably: Array) -> Array:
        """The weight that an equality can bear in `factor`. Its regularisation is 1/weight²."""

    @abc.abstractmethod
    def factor(self, system: NewtonSystem, stably: Any) -> Factors:
        """Factor a system from inside the cone."""

    @abc.abstractmethod
    def boundary_weight(self, dtype: Any) -> Array:
        """The weight that a tight row can bear in `factor_on_boundary`."""

    @abc.abstractmethod
    def factor_on_boundary(self, system: NewtonSystem) -> Factors:
        """Factor a system at or near a solution, where it may be singular, as accurately as this solver can."""
