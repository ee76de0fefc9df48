"""The optimality conditions, linearised at a complementary pair s, y.

    P dx + Aᵀdy = f
    A dx + ds   = g
    (1 − share)·ds + share·dy = 0,      entrywise in the pair's frame

On a symmetric cone the last equation is y∘ds + s∘dy = 0. It holds on the boundary of the cone too, where a
Nesterov-Todd scaling does not exist. Derivatives solve this system, and so does the polish.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if, repeat, while_loop
from jaxcone.cones.interface import along
from jaxcone.cones.pair import Pair
from jaxcone.cones.psd import PSD
from jaxcone.conic.kkt.choice import analyse
from jaxcone.conic.kkt.interface import Factors, Kronecker, NewtonSystem, Vectors
from jaxcone.conic.kkt.refinement import refined, times
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.stacked import Stacked
from jaxcone.core.numerics import largest_entry, or_one
from jaxcone.core.pytrees import add_scaled, record, where, zero_unless, zeros_like
from jaxcone.linalg.krylov import least_residual
from jaxcone.linalg.switched import whole

_QUICK_PASSES, _PASSES, _ROUNDS, _KRYLOV_STEPS = 4, 12, 3, 20_000


@record
class FrameScaling:
    """The `RowScaling` that turns to a pair's frame and weights each coordinate there.

    Attributes:
        tight: the weight of a tight row, if the pair is on the boundary and TᵀT need not be exact.
    """

    pair: Pair
    weights: Array
    tight: Array | None = None

    def apply(self, v: Array) -> Array:
        return self.pair.into_frame(self.pair.shear.primal(v)) * along(self.weights, v)

    def transpose(self, v: Array) -> Array:
        return self.pair.shear.dual(self.pair.out_of_frame(along(self.weights, v) * v), -1)

    def of_block(self, index: int) -> "FrameScaling":
        return FrameScaling(self.pair.of_block(index), self.pair.blocks.slices(self.weights)[index], self.tight)

    def congruence(self) -> None:
        return None

    def kronecker(self) -> Kronecker | None:
        """In the frame, TᵀT multiplies by yᵢ/sⱼ between the ranges of Y and S, and by `tight`² within that of Y."""
        if self.tight is None:
            return None
        cone, (frame,) = PSD(), self.pair.frames
        share, total = (
            jnp.diagonal(self.pair.blocks.split(v)[0], 0, -2, -1) for v in (self.pair.share, self.pair.total)
        )
        y = jnp.where(share < 0.5, total, 0)
        floor = jnp.max(y, -1, keepdims=True) / self.tight**2
        inverse = jnp.where(share < 0.5, 0, 1 / jnp.maximum(share * total, floor))
        Y, S, R = (cone.compose(values, frame) for values in (y, inverse, jnp.where(share < 0.5, self.tight, 0)))
        return [(Y, S), (S, Y), (R, R)]

    def inverse(self, floor: Array) -> tuple["FrameScaling", Array]:
        """The R with RᵀR = (TᵀT + floor)⁻¹, and the diagonal of RTᵀ. On a symmetric cone R swaps s and y."""
        weights, pair = jax.lax.rsqrt(self.weights**2 + floor), self.pair
        swapped = dataclasses.replace(pair, s=pair.y, y=pair.s, share=1 - pair.share)
        return FrameScaling(swapped, weights, self.tight), weights * self.weights


def newton_step(problem: ConicProblem, pair: Pair, f: Array, g: Array) -> Point:
    """(dx, ds, dy) at the cost of a step of the interior point. It may be NaN.

    One solve gives half the digits, which is all that a step on a curved cone can use. On the right face of a
    polyhedron the step is exact, so there it is refined.
    """
    system, factors = _factor_quickly(problem, pair)
    rhs = f, system.T.apply(g)
    if problem.blocks.is_polyhedral:
        (u, v), _ = refined(system, factors, rhs, 2, stably=False)
    else:
        u, v = factors.back_substitute(*rhs, stably=False)
    return Point(u, g - problem.A.apply(u), system.T.transpose(v))


@jax.jit
def solve_linearized(problem: ConicProblem, pair: Pair, f: Array, g: Array, wanted: Array) -> Point:
    """(dx, ds, dy) in full precision, for an equilibrated problem. The answer is of no use unless it is `wanted`.

    A quick factorisation and a few passes of refinement settle most systems. One that is singular, or nearly so, is
    factored again and solved by least squares.
    """
    if isinstance(whole(problem.A), Stacked):
        dx, dy = _by_products(problem, pair, *zero_unless(wanted, (f, g)))
    else:
        system, factors = _factor_quickly(problem, pair)
        (u, v), is_sound = refined(system, factors, (f, system.T.apply(g)), _QUICK_PASSES, stably=False)
        dx, dy = only_if(wanted & ~is_sound, lambda _: _least_squares(problem, pair, f, g), (u, system.T.transpose(v)))
    return Point(dx, g - problem.A.apply(dx), dy)


def _system(problem: ConicProblem, pair: Pair, weight: Array, *, has_factors: bool = False) -> NewtonSystem:
    # A tight row has no share of slack. Regularised, it has a little. Kronecker factors need the other rows unchanged.
    little = (1 - pair.share) / weight**2
    regularized = jnp.maximum(pair.share, little) if has_factors else pair.share + little
    weights = jnp.sqrt(jnp.maximum(1 - pair.share, 0) / regularized)
    scaling = FrameScaling(pair, weights, weight if has_factors else None)
    return NewtonSystem(problem.P, problem.A, scaling, pair.share / regularized, weight)


def _factor_quickly(problem: ConicProblem, pair: Pair) -> tuple[NewtonSystem, Factors]:
    weight = jnp.asarray(float(jnp.finfo(pair.s.dtype).eps) ** -0.25, pair.s.dtype)
    system = _system(problem, pair, weight, has_factors=problem.smoothing is None and problem.blocks.has_matrices)
    # The unknowns get about the regularisation of the rows, so that both equations keep half their digits.
    return system, analyse(problem).factor(system._replace(balance=0.5), False)


class _NullSpace(NamedTuple):
    """Finds the part of a vector in the system's null space, from the factors of the regularised system.

    A regularised solve, times the regularisation ρ, keeps that part and shrinks any other by ρ over its eigenvalue.

    Attributes:
        factors: the factors on the boundary.
        regularization: the diagonal matrix that it adds to the system.
        weight: the weight of a tight row.
    """

    factors: Factors
    regularization: Vectors
    weight: Array

    def removed(self, vectors: Vectors, *, is_rhs: bool) -> Vectors:
        """A right-hand side or a solution without that part."""
        return repeat(_ROUNDS, lambda old: add_scaled(old, -1, self._part(old, is_rhs)), vectors)

    def size(self, vectors: Vectors, is_rhs: bool) -> Array:
        """The largest entry of a right-hand side or of a solution, without the weight of the tight rows."""
        return largest_entry(vectors[0], vectors[1] * self.weight ** (-1 if is_rhs else 1))

    def _part(self, vectors: Vectors, is_rhs: bool) -> Vectors:
        size = partial(self.size, is_rhs=is_rhs)

        def times_regularization(vectors: Vectors) -> Vectors:
            return self.regularization[0] * vectors[0], self.regularization[1] * vectors[1]

        def shrink(carry: tuple[Array, Vectors]) -> tuple[Array, Vectors]:
            left, old = carry
            new = self.factors.back_substitute(*(old if is_rhs else times_regularization(old)))
            new = times_regularization(new) if is_rhs else new
            return jnp.where(jnp.minimum(size(new), size(add_scaled(new, -1, old))) > small, left - 1, 0), new

        small = float(jnp.finfo(self.weight.dtype).eps) ** 0.5 * size(vectors)
        return while_loop(lambda carry: carry[0] > 0, shrink, (jnp.int32(_PASSES), vectors))[1]


def _least_squares(problem: ConicProblem, pair: Pair, f: Array, g: Array) -> Vectors:
    """The least dx and dy for the nearest right-hand side that has a solution.

    The first solve leaves out the null space, and with it any eigenvalue below the regularisation. A second one solves
    for what is then missing. Its change stands if it is more than noise, and belongs to eigenvalues above eps^¾.
    """
    solver, (weight, problem, pair) = analyse(problem), _reweighted(problem, pair)
    system = _system(problem, pair, solver.boundary_weight(f.dtype))
    factors, scaling = solver.factor_on_boundary(system), cast(FrameScaling, system.T)
    on_unknowns, on_rows = factors.regularization()
    null = _NullSpace(factors, (on_unknowns, -((scaling.weights / system.weight) ** 2) - on_rows), system.weight)
    rhs, eps = (weight * f, scaling.apply(g)), float(jnp.finfo(f.dtype).eps)

    def improve(carry: tuple[Array, Vectors, Vectors]) -> tuple[Array, Vectors, Vectors]:
        is_first, old, residual = carry
        change, _ = refined(system, factors, residual, _PASSES)
        change = only_if(is_first, lambda change: null.removed(change, is_rhs=False), change)
        new = add_scaled(old, 1, change)
        left = add_scaled(rhs, -1, times(system, factors, *new))
        before, after, moved = null.size(residual, True), null.size(left, True), null.size(change, False)
        is_real = (after < before / 10) & (before > eps**0.75 * moved) & (moved > eps**0.25 * null.size(old, False))
        return jnp.zeros_like(is_first), where(is_first | is_real, new, old), left

    _, (u, v), _ = repeat(2, improve, (jnp.asarray(True), zeros_like(rhs), null.removed(rhs, is_rhs=True)))
    return u, scaling.transpose(v) / weight


def _reweighted(problem: ConicProblem, pair: Pair) -> tuple[Any, ConicProblem, Pair]:
    """A weight on the objective that lifts a small P above the regularisation, and the P and the shares with it."""
    if problem.P is None:
        return 1, problem, pair
    ones, least = jnp.ones_like(problem.c), float(jnp.finfo(problem.c.dtype).eps) ** 0.375
    weight = 1 / jnp.clip(or_one(largest_entry(problem.P.diagonal())), least, 1)
    P, share = problem.P.scaled(weight * ones, ones), pair.share / (pair.share + weight * (1 - pair.share))
    return weight, dataclasses.replace(problem, P=P), dataclasses.replace(pair, share=share)


def _by_products(problem: ConicProblem, pair: Pair, f: Array, g: Array) -> Vectors:
    """dx and dy by MINRES, for matrices that are known only by their products.

    With w = √(1 − share) and dy = F(w·v) in the pair's frame F, the system is the symmetric
    [[P, AᵀFw], [wFᵀA, −share]], whose entries are all of size 1 or less.
    """
    scaling, n = FrameScaling(pair, jnp.sqrt(1 - pair.share)), len(f)

    def product(vector: Array) -> Array:
        u, v = vector[:n], vector[n:]
        top = problem.curvature(u) + problem.A.adjoint(scaling.transpose(v))
        return jnp.append(top, scaling.apply(problem.A.apply(u)) - pair.share * v)

    tol = 1e-8 if jnp.finfo(f.dtype).bits == 64 else 1e-5
    solution = least_residual(product, jnp.append(f, scaling.apply(g)), tol, _KRYLOV_STEPS)
    return solution[:n], scaling.transpose(solution[n:])
