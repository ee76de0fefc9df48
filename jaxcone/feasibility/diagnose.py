"""Whether to trust the derivative of a widest margin, from the cone program that the derivative comes from."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.cones import Nonnegative
from jaxcone.conic.diagnose import Diagnosis, diagnose_near
from jaxcone.core.inputs import expect_shape
from jaxcone.core.pytrees import PyTree
from jaxcone.core.status import has_derivative
from jaxcone.feasibility.kernels import Linear
from jaxcone.feasibility.max_margin import MarginResult, checked_margin, margin_program, widest
from jaxcone.feasibility.methods.stages import Controls
from jaxcone.feasibility.separate import SeparationResult, checked_separation
from jaxcone.feasibility.separators import Labelled, find_by_kernel, kernel_program, signed_rows
from jaxcone.feasibility.system import HomogeneousSystem, read_system

_FOR_A_BATCH = "as for the data; use vmap for a batch"


def diagnose_margin(
    A: PyTree,
    result: MarginResult,
    *,
    cone: PyTree = Nonnegative(),  # noqa: B008
    mask: PyTree = None,
    **options: Any,
) -> Diagnosis:
    """Judge the derivative of the result of `max_margin`."""
    system, _ = checked_margin(A, cone, mask, **options)
    expect_shape("result.x", result.x, (system.size,), _FOR_A_BATCH)
    weights = system.layout.arrays("result.weights", result.weights, system.dtype)
    for path, leaf, rows in zip(system.layout.paths, weights, system.maps, strict=True):
        expect_shape(f"result.weights{path}", leaf, rows.shape[:-1], _FOR_A_BATCH)
    return _diagnose_margin(system, result)


def diagnose_separation(
    X: Any, labels: Any, result: SeparationResult, *, kernel: Any = None, mask: Any = None, **options: Any
) -> Diagnosis:
    """Judge the derivative of the result of `separate` with `best_margin`. The solve is repeated for its weights."""
    data, controls = checked_separation(X, labels, kernel, mask, True, **options)
    expect_shape("result.coefficients", result.coefficients, data.signs.shape, _FOR_A_BATCH)
    return _diagnose_separation(data, controls, result.margin, has_derivative(result.status))


@jax.jit
def _diagnose_margin(system: HomogeneousSystem, result: MarginResult) -> Diagnosis:
    return diagnose_near(*margin_program(system, result))


@jax.jit
def _diagnose_separation(data: Labelled, controls: Controls, margin: Array, ok: Array) -> Diagnosis:
    data = jax.lax.stop_gradient(data).cleaned()
    found: Any
    if isinstance(data.kernel, Linear):
        system = read_system(signed_rows(data)[1], Nonnegative(), data.live & data.valid)
        found = widest(system, controls)
        program, x, s, y, usable = margin_program(system, found)
        whole = jnp.asarray(True)
    else:
        found, weights = per_instance(find_by_kernel, data, controls)
        usable = has_derivative(found.status) & (found.margin > 0)
        (program, x, s, y), _, rest = kernel_program(data, weights, found, usable)
        whole = ~rest.any()
    diagnosis = diagnose_near(program, x, s, y, ok & usable)
    # Another margin shows other data, or a classifier that was not the widest and has no derivative.
    same = jnp.abs(margin.astype(found.margin.dtype) - found.margin) <= controls.tol
    return dataclasses.replace(diagnosis, doubtful=diagnosis.doubtful | ~(same & whole))
