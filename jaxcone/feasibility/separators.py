"""The two ways of `separate`: on the points themselves for the linear kernel, and else through their Gram matrix."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcone.backend.batching import per_instance
from jaxcone.backend.graft import graft
from jaxcone.cones import Nonnegative, Zero
from jaxcone.conic.program import Program
from jaxcone.conic.sensitivity import attach_derivatives
from jaxcone.core.numerics import dot, or_one, rounding
from jaxcone.core.pytrees import record, static, where
from jaxcone.core.status import Status, earned_status, has_derivative, has_status
from jaxcone.feasibility.find_feasible import solve_system
from jaxcone.feasibility.kernels import Kernel, Precomputed
from jaxcone.feasibility.max_margin import widest
from jaxcone.feasibility.methods.choice import stages_for
from jaxcone.feasibility.methods.corrective import Corrective
from jaxcone.feasibility.methods.gram import Gram, scores
from jaxcone.feasibility.methods.problem import Feasibility
from jaxcone.feasibility.methods.stages import Controls, run_stages
from jaxcone.feasibility.normalized import unnormalizing
from jaxcone.feasibility.system import read_system
from jaxcone.linalg.dense import Dense

_SUPPORT = 1024
"""The most points that the widest margin is solved and differentiated on at once."""


@record
class Labelled:
    """The checked arguments of `separate`. `signs` is ±1, and 0 for a point that is not `live`."""

    X: Array
    signs: Array
    live: Array
    valid: Array
    kernel: Kernel
    block: int | None = static()
    best: bool = static()

    def cleaned(self) -> "Labelled":
        """The data with `valid` covering the points, and with harmless values for padding and what is not finite."""
        pairs = isinstance(self.kernel, Precomputed)
        used = self.live[:, None] & self.live[None] if pairs else self.live[:, None]
        valid = self.valid & self.kernel._valid() & jnp.all(jnp.isfinite(self.X) | ~used)
        filler = 0 if pairs else lax.stop_gradient(jnp.nan_to_num(self.X[jnp.argmax(self.live)]))[None]
        return dataclasses.replace(self, X=jnp.where(used & valid, self.X, filler), valid=valid)


class Separator(NamedTuple):
    """The fields of a `SeparationResult` that a solve finds."""

    status: Array
    steps: Array
    history: dict[str, Array] | None
    coefficients: Array
    certificate: Array
    margin: Array
    residual: Array

    def tidied(self) -> "Separator":
        """The fields with zeros for what the status makes meaningless."""
        invalid = has_status(self.status, Status.INVALID_INPUT)
        no_classifier = invalid | has_status(self.status, Status.INFEASIBLE) | ~jnp.isfinite(self.coefficients).all()
        no_proof = invalid | has_status(self.status, Status.SOLVED) | ~(self.residual <= 1)
        return self._replace(
            coefficients=jnp.where(no_classifier, 0, self.coefficients),
            certificate=jnp.where(no_proof, 0, self.certificate),
            margin=jnp.where(invalid, jnp.nan, jnp.where(no_classifier, 0, self.margin)),
            residual=jnp.where(no_proof, 1, self.residual),
        )


def signed_rows(data: Labelled) -> tuple[Array, Array]:
    """The lengths of the points, and the unit rows yᵢ·xᵢ/‖xᵢ‖."""
    sizes = lax.stop_gradient(Dense(data.X).row_norms())
    nonzero = (sizes > 0)[:, None]
    scaled = jnp.where(nonzero, data.X / jnp.where(nonzero, sizes[:, None], 1), 1)
    norms = jnp.sqrt(jnp.sum(scaled**2, 1))
    return sizes * norms, jnp.where(nonzero, scaled * (data.signs / norms)[:, None], 0)


def by_features(data: Labelled, controls: Controls) -> Separator:
    """Separate by the linear kernel, as the system yᵢ·xᵢ·w > 0, which keeps digits that a Gram matrix would lose."""
    lengths, rows = signed_rows(data)
    system = read_system(rows, Nonnegative(), data.live & data.valid)
    run: Any
    if data.best:
        run = widest(system, controls)
        weights, residual = lax.stop_gradient(run.weights), run.upper_bound
    else:
        run = solve_system(system, controls)
        weights, residual = run.certificate, run.residual

    # The direction as a combination of the points: the weights where they give it, and least squares for the rest.
    alpha = run.weights / or_one(run.margin) if data.best else jnp.zeros_like(lengths)
    noise = rounding(rows.shape[1], rows.dtype)
    inverse = jnp.linalg.pinv(lax.stop_gradient(rows), rtol=noise)
    alpha += lax.stop_gradient(dot(run.x - dot(alpha, rows), inverse))
    # A second pass refines the first, and gives the combination the derivative of the direction.
    alpha += dot(run.x - dot(alpha, rows), inverse)
    coefficients = alpha * data.signs / or_one(lengths)

    c, X, rows = lax.stop_gradient((coefficients, data.X, rows))
    w = dot(c, X)
    norm, proved = or_one(jnp.linalg.norm(w)), residual <= controls.tol
    values = jnp.where(data.live, dot(rows, w), jnp.inf)
    found = jnp.all(values > noise * Dense(rows).magnitude(w)) & run.ok
    status = earned_status(data.valid, run.status, (found, Status.SOLVED), (proved, Status.INFEASIBLE))
    margin = run.margin if data.best else jnp.min(values) / norm
    certificate = weights * unnormalizing(weights, lax.stop_gradient(lengths))
    residual = jnp.where(certificate.any(), residual, 2)
    return Separator(status, run.steps, run.history, coefficients / norm, certificate, margin, residual).tidied()


def by_kernel(data: Labelled, controls: Controls) -> Separator:
    """Separate by any kernel but the linear one, in the inner product of the normalised, signed Gram matrix."""
    found, weights = per_instance(find_by_kernel, data, controls)
    if not data.best:
        return found
    ok = has_derivative(found.status) & (found.margin > 0)
    margin, coefficients = graft((found.margin, found.coefficients), _widest_near, data, weights, found, ok)
    return found._replace(margin=margin, coefficients=coefficients)


def _factors(data: Labelled) -> tuple[Array, Array]:
    """The diagonal Kᵢᵢ, and the factors yᵢ/√Kᵢᵢ, which are 0 where the point is not in use or has no length."""
    diagonal = data.kernel._diagonal(data.X)
    usable = (diagonal > 0) & (diagonal < jnp.inf)
    return diagonal, jnp.where(usable, data.signs * lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)


def find_by_kernel(data: Labelled, controls: Controls) -> tuple[Separator, Array]:
    """The result for one instance, and the convex weights on its points."""
    (diagonal, factors), tol = _factors(data), controls.tol
    valid = data.valid & jnp.all(((diagonal >= 0) & (diagonal < jnp.inf)) | ~data.live)
    gram = Gram.of(data.kernel, data.X, factors, data.block)
    if gram.held is not None:
        valid &= jnp.all(jnp.abs(gram.held) <= 1 + gram.noise**0.5)
    empty = data.live & (diagonal == 0)
    problem = Feasibility(gram, (Nonnegative(),), (data.live,), tol, jnp.asarray(2 * gram.rounding, tol.dtype))
    stages = [(Corrective(_SUPPORT, widest=True), None)] if data.best else stages_for(controls.method, problem)
    run = run_stages(stages, problem, controls, ~valid | empty.any())

    alpha = jnp.where(data.live, run.x.alpha, 0)
    values, sizes = gram.products(alpha, sizes=True)
    square = jnp.sum(alpha * values)
    norm = jnp.sqrt(or_one(square))
    margin = jnp.min(jnp.where(data.live, values, jnp.inf)) / norm
    found = jnp.all((values > gram.rounding * sizes) | ~data.live) & (square > 0)

    # The product is left out, by zero weights, where a classifier has settled the matter.
    weights = jnp.where(empty.any(), empty.astype(tol.dtype), jnp.maximum(run.weights[0], 0))
    weights = jnp.where(data.live & (weights > 0) & (data.best | ~found), weights / jnp.sum(weights), 0)
    remainder = jnp.sum(weights * gram.products(weights))
    residual = jnp.where(weights.any(), jnp.sqrt(jnp.maximum(remainder, 0)), 2)
    # A negative square shows that the kernel is not one, and that its weights prove nothing.
    valid &= (remainder >= -8 * gram.rounding) & jnp.isfinite(values).all()
    found = found & (residual - margin <= tol) if data.best else found
    status = earned_status(valid, run.status, (found, Status.SOLVED), (residual <= tol, Status.INFEASIBLE))
    certificate = weights * unnormalizing(weights, jnp.sqrt(diagonal))
    result = Separator(status, run.steps, run.history, alpha * factors / norm, certificate, margin, residual)
    return result.tidied(), weights


def _widest_near(data: Labelled, weights: Array, found: Separator, ok: Array) -> tuple[Array, Array]:
    """The widest margin and its coefficients as functions of the data, through `kernel_program`."""
    data = where(ok, data, lax.stop_gradient(data))
    (program, p, s, y), index, rest = kernel_program(data, weights, found, ok)
    p, _, _, value = attach_derivatives(program, p, s, y, ok)
    rho = lax.stop_gradient(jnp.where(ok, found.margin, 1)) * jnp.sqrt(2 * jnp.where(ok, value, 0.5))
    alpha = (rest * p[-1]).at[index].set(p[: len(index)])
    return rho, jnp.where(ok, alpha * _factors(data)[1] / rho, 0)


def kernel_program(data: Labelled, weights: Array, found: Separator, ok: Array) -> tuple[Any, Array, Array]:
    """The program min ½pᵀGp over the simplex with its x, s and y, the points of its rows, and the others' shares.

    Past `_SUPPORT` points the lightest ones make up a single row, in fixed shares.
    """
    kernel, X, count = data.kernel, data.X, len(weights)
    factors, rho = _factors(data)[1], lax.stop_gradient(jnp.where(ok, found.margin, 1))
    index = lax.top_k(weights, _SUPPORT)[1] if count > _SUPPORT else jnp.arange(count)
    G = Gram(kernel, X, factors, None, 1).columns(index, index)
    p, live, rest = weights[index], data.live[index], weights.at[index].set(0)
    if count > _SUPPORT:
        mass = jnp.sum(rest)
        rest /= or_one(mass)
        image = factors * scores(kernel, X, factors * rest, X)
        G = jnp.block([[G, image[index][:, None]], [image[index][None], jnp.sum(rest * image)[None, None]]])
        p, live = jnp.append(p, mass), jnp.append(live, mass > 0)
    # Over ρ² the value is ½, and the multipliers are of size 1. A cost keeps the weight of padding at 0.
    P, one = jnp.where(ok, G / rho**2, 0), jnp.ones(1, p.dtype)
    cost = jnp.where(live, 0, 2 * one)
    # On a thin margin the weights are too rough a classifier to show how much room each point has.
    heights = lax.stop_gradient(factors * scores(kernel, X, found.coefficients, X))
    heights = jnp.append(heights[index], dot(rest, heights))[: len(p)]
    excess = jnp.where(ok & live, heights / rho - 1, 1)
    A = (jnp.ones_like(p)[None], -jnp.eye(len(p), dtype=p.dtype))
    program = Program(cost, A, (one, jnp.zeros_like(p)), (Zero(), Nonnegative()), P)
    # Each point either carries weight or has room to spare.
    carries = p * len(p) > excess
    return (program, p, (0 * one, jnp.where(carries, p, 0)), (-one, jnp.where(carries, 0, excess))), index, rest
