"""Projection and rescaling: Peña and Soheili's "Solving conic systems via projection and rescaling", with the cuts of
Kanoh and Yoshise's "A new extension of Chubanov's method to symmetric cones".

A phase looks for a point of a subspace inside the cone, by the smooth perceptron on the projector G onto it. Its
weights z have Gz → 0 if there is no deep one. Then v = z − Gz, with eigenvalues λᵢ and idempotents cᵢ, is orthogonal to
every x of the subspace. If x is in the cone with eigenvalues up to 1, then λᵢ⟨cᵢ, x⟩ = −Σⱼ≠ᵢ λⱼ⟨cⱼ, x⟩ gives

    ⟨cᵢ, x⟩ ≤ bᵢ = Σⱼ max(0, −λⱼ/λᵢ).

So a stretch of cᵢ by 1/bᵢ keeps such points bounded and multiplies their determinant, which can happen only about
rank·log(1/ρ) times. The subspace is the range of A in the search for a point, and its complement for a certificate.
"""

import dataclasses
import numbers
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.cones.packing import Packing
from jaxcone.core.inputs import expect_count
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import settings, where
from jaxcone.core.status import RUNNING, Status, first_status
from jaxcone.feasibility.methods.base import CertifyingMethod, DualTrial, Trial
from jaxcone.feasibility.methods.problem import Feasibility, Spectrum
from jaxcone.feasibility.methods.smoothing import Smoothing

_SHARE = 3
"""The search for a point gets this many steps for each of that for a certificate."""

_LONGEST = 1e3
"""The most that one rescaling stretches."""

_MISSES = 30
"""After this many phases that succeed only in the rescaled system, the precision has run out."""


class _Phase(NamedTuple):
    """The factors of the rescaled A, and the smooth perceptron on G, whose point is Gu and whose weights are z."""

    Qt: Array
    R: Array
    on_complement: Array
    smooth: Smoothing
    level: Array
    succeeded: Array
    over: Array

    @property
    def rest(self) -> Array:
        """The vector v = z − Gz."""
        return self.smooth.mean - self.smooth.mean_row


class ProjectionState(NamedTuple):
    """`basis` has orthonormal or zero rows that span the range of A, and `inverse` takes their coefficients to x.

    `roots` has a w for each of the two searches, whose quadratic representation rescales A. `spent` counts their steps.
    """

    basis: Array
    inverse: Array
    roots: Array
    phase: _Phase
    trial: Trial
    dual: DualTrial
    spent: Array
    rescalings: Array
    misses: Array


@settings
class ProjectionRescaling(CertifyingMethod):
    """Run the smooth perceptron on the projector onto the range of A, and stretch the cone where that finds no point.

    It takes any product of symmetric cones, and ends with a point or a certificate in steps that grow as log(1/ρ). A
    step is two products with a matrix of the size of A, and a rescaling is a QR factorisation. The history has
    `margin`, `residual` and `rescalings`, which change only between phases.

    It is derived from an outline of two papers, and not from their text: Peña and Soheili, "Solving conic systems via
    projection and rescaling", and Kanoh and Yoshise, "A new extension of Chubanov's method to symmetric cones".

    Attributes:
        bound: a phase ends once some direction can be stretched by 1 over this.
        patience: after this many steps of a phase, a stretch of any size ends it.
    """

    needs_matrix: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    bound: float = 0.25
    patience: int = 100

    def __post_init__(self) -> None:
        if not (isinstance(self.bound, numbers.Real) and 0 < float(self.bound) < 1):
            raise ValueError(f"bound: got {self.bound!r}, expected a Python number between 0 and 1")
        expect_count("patience", self.patience)

    def init(self, problem: Feasibility) -> ProjectionState:
        packing, origin, zero = _packing(problem), problem.operator.origin(), jnp.int32(0)
        At = packing.pack([jnp.moveaxis(leaf, -1, 0) for leaf in problem.matrix], origin.shape)
        left, values, basis = jnp.linalg.svd(At, full_matrices=False)
        kept = values > problem.floor / 16 * values[0]
        basis, inverse = jnp.where(kept[:, None], basis, 0), jnp.where(kept[None], left / or_one(values)[None], 0)
        phase = _begun(problem, basis, jnp.eye(len(basis), dtype=problem.dtype), jnp.asarray(False))
        roots = jnp.stack([packing.pack(problem.identity())] * 2)
        best = Trial.at(problem, origin), DualTrial.at(problem, problem.center())
        return ProjectionState(basis, inverse, roots, phase, *best, jnp.zeros(2, jnp.int32), zero, zero)

    def step(self, problem: Feasibility, state: ProjectionState) -> ProjectionState:
        phase, smooth = state.phase, state.phase.smooth.extrapolated()
        # The prox-function is centred on the identity, so the weights share the frame of the point.
        spectrum = _spectrum(problem, smooth.x)
        element, level = problem.nearest_weights(spectrum._replace(values=spectrum.values / smooth.mu), phase.level)
        weights = _packing(problem).pack(element)
        smooth = smooth.averaged(_projected(phase.Qt, phase.on_complement, weights), weights)
        phase = phase._replace(smooth=smooth, level=level)

        least = jnp.min(_bounds(_spectrum(problem, phase.rest).values))
        succeeded = jnp.min(spectrum.values) > problem.operator.noise * jnp.max(jnp.abs(smooth.x))
        stretches = (least <= self.bound) | ((smooth.k >= self.patience) & (least < 0.9))
        over = succeeded | stretches | ~jnp.isfinite(smooth.mean_row[0])
        return state._replace(phase=phase._replace(succeeded=succeeded, over=over))

    def due(self, problem: Feasibility, state: ProjectionState) -> Array:
        """Whether the phase is over."""
        return state.phase.over

    def interlude(self, problem: Feasibility, state: ProjectionState) -> ProjectionState:
        """Take what the phase found back to the original system. If that settles nothing, rescale and go on."""
        state = _harvested(problem, state)
        going = state.phase.over & (self.done(problem, state) == RUNNING)
        moving = state.roots, state.phase, state.spent, state.rescalings, state.misses
        roots, phase, spent, rescalings, misses = only_if(going, lambda _: _rescaled(problem, state), moving)
        return state._replace(roots=roots, phase=phase, spent=spent, rescalings=rescalings, misses=misses)

    def done(self, problem: Feasibility, state: ProjectionState) -> Array:
        return first_status(
            (state.trial.best_margin > problem.floor, Status.SOLVED),
            (problem.is_certificate(state.dual.residual), Status.INFEASIBLE),
            (state.misses >= _MISSES, Status.INACCURATE),
        )

    def observe(self, problem: Feasibility, state: ProjectionState) -> dict[str, Array]:
        return {"margin": state.trial.best_margin, "residual": state.dual.residual, "rescalings": state.rescalings}


def _packing(problem: Feasibility) -> Packing:
    return Packing.of(problem.cone, [leaf[..., 0] for leaf in problem.matrix])


def _spectrum(problem: Feasibility, vector: Array) -> Spectrum:
    return problem.spectrum(tuple(_packing(problem).unpack(vector)))


def _root(roots: Array, on_complement: Array) -> Array:
    return jnp.where(on_complement, roots[1], roots[0])


def _projected(Qt: Array, on_complement: Array, weights: Array) -> Array:
    """The product with G, the projector onto the range of the rescaled A or onto its complement."""
    inside = (Qt @ weights) @ Qt
    return jnp.where(on_complement, weights - inside, inside)


def _begun(problem: Feasibility, Qt: Array, R: Array, on_complement: Array) -> _Phase:
    """A phase before its first step, which is taken at the centre."""
    center, no = _packing(problem).pack(problem.center()), jnp.asarray(False)
    smooth = Smoothing.start(_projected(Qt, on_complement, center), jnp.full_like(problem.tol, 2), center)
    return _Phase(Qt, R, on_complement, smooth, -1 / problem.rank, no, no)


def _bounds(values: Array) -> Array:
    """The bounds bᵢ, or infinity where an eigenvalue has not the sign of their sum."""
    values = jnp.where(jnp.isfinite(values), values, 0)
    values = jnp.where(jnp.sum(values) < 0, -values, values)
    return jnp.where(values > 0, jnp.sum(jnp.maximum(-values, 0)) / values, jnp.inf)


def _quadratic(problem: Feasibility, root: Array, vector: Array) -> Array:
    return _packing(problem).blocks.each(lambda cone, w, v: cone.quadratic(w, v), root, vector)


def _harvested(problem: Feasibility, state: ProjectionState) -> ProjectionState:
    """Try Gu and z − Gz on the original system. One lies in each subspace, so they give a point and weights."""
    phase = state.phase
    found = phase.smooth.x, phase.rest
    image, dual = where(phase.on_complement, found[::-1], found)
    x = state.inverse @ jax.scipy.linalg.solve_triangular(phase.R, phase.Qt @ image)
    spectrum = _spectrum(problem, _quadratic(problem, _root(state.roots, phase.on_complement), dual))
    values = jnp.where(jnp.isfinite(spectrum.values), jnp.maximum(spectrum.values, 0), 0)
    best = state.dual.improved(DualTrial.at(problem, problem.compose(values / jnp.sum(values), spectrum)))
    return state._replace(trial=Trial.at(problem, x, state.trial), dual=best)


def _rescaled(problem: Feasibility, state: ProjectionState) -> tuple[Array, _Phase, Array, Array, Array]:
    """Stretch the cone of this search, and begin a phase of the search whose turn it is."""
    phase, packing, eps = state.phase, _packing(problem), jnp.finfo(problem.dtype).eps
    searching = jnp.stack([~phase.on_complement, phase.on_complement])
    # A point too shallow to count is moved to the centre instead, so that the next is deeper.
    spectrum = _spectrum(problem, jnp.where(phase.succeeded, phase.smooth.x, phase.rest))
    live = jnp.isfinite(spectrum.values)
    depths = spectrum.values / jnp.max(jnp.where(live, spectrum.values, 0))
    bounds = jnp.clip(jnp.where(phase.succeeded, depths, _bounds(spectrum.values)), 1 / _LONGEST, 1)
    # To stretch the complement is to shrink the range.
    stretch = packing.pack(problem.compose(jnp.where(phase.on_complement, bounds, 1 / bounds), spectrum))

    # Two quadratic representations in a row are a third one and a rotation of the cone, which changes nothing.
    square = _spectrum(problem, _quadratic(problem, _root(state.roots, phase.on_complement), stretch))
    values = jnp.where(live, square.values, 0)
    values = jnp.where(live, jnp.maximum(values / jnp.max(values), eps), 0)
    roots = jnp.where(searching[:, None], packing.pack(problem.compose(jnp.sqrt(values), square))[None], state.roots)

    spent = state.spent + jnp.where(searching, phase.smooth.k + 1, 0)
    on_complement = spent[0] > _SHARE * (spent[1] + phase.smooth.k + 1)
    root = _root(roots, on_complement)
    columns = jax.vmap(lambda column: _quadratic(problem, root, column))(state.basis)
    # A zero row of the basis gets a coordinate of its searching, or the factorisation would invent a direction for it.
    spare = jnp.diag((state.basis == 0).all(1).astype(problem.dtype))
    Q, R = jnp.linalg.qr(jnp.concatenate([columns, spare], 1).T)
    missed = phase.succeeded | (jnp.min(jnp.where(live, values, 1)) <= eps) | ~jnp.isfinite(phase.smooth.mean_row[0])
    new = _begun(problem, Q[: columns.shape[1]].T, R, on_complement)
    return roots, new, spent, state.rescalings + 1, state.misses + (missed & searching[0]).astype(jnp.int32)
