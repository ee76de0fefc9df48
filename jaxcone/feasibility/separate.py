"""Separate labelled points in a kernel's feature space, or prove that nothing there does."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcone.cones import Nonnegative
from jaxcone.core.history import History
from jaxcone.core.inputs import as_array, expect_count, expect_flag, with_precision, working_dtype
from jaxcone.core.numerics import dot
from jaxcone.core.points import as_mask, as_points, as_signs
from jaxcone.core.pytrees import record, where
from jaxcone.core.result import Result
from jaxcone.core.status import Status, has_derivative
from jaxcone.feasibility.kernels import Kernel, Linear, Precomputed, as_kernel
from jaxcone.feasibility.methods.choice import check_method
from jaxcone.feasibility.methods.gram import scores
from jaxcone.feasibility.methods.stages import Controls
from jaxcone.feasibility.separators import Labelled, by_features, by_kernel


@record
class SeparationResult(Result):
    """What `separate` returns. Only with `best_margin` do its fields have derivatives.

    Attributes:
        coefficients: c of the classifier f(x) = Σ cᵢ·K(x, X[i]), which has norm 1 in the feature space. It is zero
            if `INFEASIBLE`, and the best one tried if not `SOLVED`.
        certificate: if `INFEASIBLE`, weights p ≥ 0 that sum to 1, with Σ pᵢyᵢφ(X[i]) ≈ 0 for the features φ and the
            labels y = ±1. It is zero if `SOLVED` or if the method has none.
        margin: the least yᵢ·f(X[i])/√K(X[i], X[i]), which is at most 1.
        residual: ‖Σ pᵢyᵢφ(X[i])‖ over Σ pᵢ‖φ(X[i])‖, which no classifier's margin exceeds. It is at most `tol` if
            `INFEASIBLE`, and 1 where there is no certificate.
    """

    coefficients: Array
    certificate: Array
    margin: Array
    residual: Array
    points: Array = dataclasses.field(repr=False)
    kernel: Kernel = dataclasses.field(repr=False)

    advice: ClassVar[dict[Status, str]] = Result.advice | {
        Status.INFEASIBLE: "no classifier of this kernel has a margin above tol. The certificate shows which points "
        "conflict. Try a richer kernel",
        Status.INVALID_INPUT: "the points hold a NaN, the labels are not of exactly two kinds, or the kernel is not "
        "positive semidefinite",
    }

    def decision(self, X_new: Any) -> Array:
        """The classifier f at each row of `X_new`, or at one point: positive for the larger label.

        With a `Precomputed` kernel a row holds K(new point, X[i]) for each i. The result of a `vmap` scores the same
        rows in every instance, or each instance's own if `X_new` has the batch's axes too.
        """
        X = with_precision(as_array("X_new", X_new), self.points.dtype)
        batch, width = self.coefficients.shape[:-1], self.points.shape[-1]
        if isinstance(self.kernel, Precomputed):
            width = self.coefficients.shape[-1]
        if X.shape[-1:] != (width,) or X.shape[:-2] not in ((), batch):
            raise ValueError(f"X_new: got shape {X.shape}, expected (points, {width})")
        score = _decision
        for _ in batch:
            score = jax.vmap(score, (0, 0, 0, 0 if X.ndim > 2 else None))
        values = score(self.kernel, self.points, self.coefficients, jnp.atleast_2d(X))
        return values[..., 0] if X.ndim == 1 else values


@jax.jit
def _decision(kernel: Kernel, points: Array, coefficients: Array, X: Array) -> Array:
    if isinstance(kernel, Linear):
        return dot(X, dot(coefficients, points))
    if isinstance(kernel, Precomputed):
        return dot(jnp.where(coefficients[None] != 0, X, 0), coefficients)
    return jnp.where(coefficients.any(), scores(kernel, points, coefficients, X), 0)


def separate(
    X: Any,
    labels: Any,
    kernel: Any = None,
    *,
    mask: Any = None,
    best_margin: bool = False,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    block_size: int | None = None,
    history: int | History | None = None,
) -> SeparationResult:
    """Find a kernel classifier with no training error, or weights on the points that prove that there is none.

    Args:
        X: shape `(points, dimension)`, or the Gram matrix for a `Precomputed` kernel.
        labels: two distinct values, such as {0, 1}, {−1, +1} or booleans.
        kernel: from `jaxcone.kernels`, or a function of two points. None is `Linear()`, which has no intercept.
        mask: which points are in use. The others may hold anything.
        best_margin: go on to the classifier with the widest margin. Its `margin`, `coefficients` and `decision` are
            differentiable in `X` and in the kernel's parameters. Without it the classifier is an arbitrary one, with
            no derivative.
        method: a perceptron or von Neumann method. None is fast at every margin, and ends with a classifier or a
            certificate.
        tol: the largest `residual` that counts as a certificate. A Gram matrix gives a norm to half the digits, so
            for any kernel but `Linear` the default is 1e-7 in float64 and 5e-4 in float32.
        max_steps: the step limit.
        block_size: never hold the Gram matrix, and compute this many of its columns at once. By default it is held if
            it fits in 256 MiB.
        history: how many steps to record.

    Example:
        >>> from jaxcone.kernels import Polynomial
        >>> bool(separate([[1, 1], [-1, -1], [1, -1], [-1, 1]], [0, 0, 1, 1], Polynomial(2)).ok)
        True
    """
    arguments = X, labels, kernel, mask, best_margin, method, tol, max_steps, block_size, history
    return _separate(*checked_separation(*arguments))


def checked_separation(
    X: Any,
    labels: Any,
    kernel: Any,
    mask: Any,
    best_margin: bool,
    method: Any,
    tol: Any,
    max_steps: Any,
    block_size: Any = None,
    history: Any = None,
) -> tuple[Labelled, Controls]:
    """The data and options of `separate`. Raises for a wrong shape or type."""
    dtype = working_dtype([X])
    X = as_points("X", X, dtype)
    kernel = as_kernel(kernel, X.shape[1], dtype)
    if isinstance(kernel, Precomputed) and X.shape[0] != X.shape[1]:
        raise ValueError(f"X: got shape {X.shape}, expected a square Gram matrix for a Precomputed kernel")
    expect_flag("best_margin", best_margin)
    check_method("separate", method, (Nonnegative(),), dense=False)
    if best_margin and method is not None:
        raise TypeError(f"method: {method!r} stops at the first classifier; best_margin=True takes method=None")
    expect_count("block_size", block_size, optional=True)
    if tol is None and not isinstance(kernel, Linear):
        tol = 1e-7 if jnp.finfo(dtype).bits == 64 else 5e-4
    live = as_mask("mask", mask, len(X))
    signs, valid = as_signs("labels", labels, live, dtype)
    data = Labelled(X, signs, live, valid, kernel, block_size and int(block_size), bool(best_margin))
    return data, Controls.of(method, tol, max_steps, history, dtype)


@jax.jit
def _separate(data: Labelled, controls: Controls) -> SeparationResult:
    data = (data if data.best else lax.stop_gradient(data)).cleaned()
    found = (by_features if isinstance(data.kernel, Linear) else by_kernel)(data, controls)
    # The scores of a failed instance have no derivative, and meet no NaN among its parameters.
    harmless = jax.tree.map(_finite, lax.stop_gradient((data.X, data.kernel)))
    points, kernel = where(has_derivative(found.status), (data.X, data.kernel), harmless)
    if isinstance(kernel, Precomputed):
        points = points[:, :0]
    return SeparationResult(**found._asdict(), points=points, kernel=kernel)


def _finite(leaf: Array) -> Array:
    return jnp.where(jnp.isfinite(leaf), leaf, 1) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf
