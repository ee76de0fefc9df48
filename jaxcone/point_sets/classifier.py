"""The result of `svm`."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcone.core.inputs import as_array
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import record
from jaxcone.core.result import Result
from jaxcone.core.status import Status


@record
class Classifier(Result):
    """The result of `svm`. With y = +1 for the larger label and −1 for the smaller:

    Attributes:
        w, b: the classifier `X @ w + b`. For a hard margin `y * (X @ w + b) >= 1` whatever the status, unless no
            slab was found, and then both are 0.
        margin: `1 / norm(w)`, half the width of the slab. 0 if no slab was found, and NaN for invalid input.
        margin_bound: the optimal margin is no larger.
        value: ½‖w‖² + C Σ max(0, 1 − y * (X @ w + b)), and +inf if no slab was found.
        lower_bound: the optimal value is no smaller.
        weights: the dual solution, with `w = (weights * y) @ X` at the optimum. For `INFEASIBLE` they sum to 1 in
            each class, and both classes' weighted means are `common_point`.
        common_point: for `INFEASIBLE`, a point in the convex hulls of both classes. Otherwise zeros.
    """

    w: Array
    b: Array
    margin: Array
    margin_bound: Array
    value: Array
    lower_bound: Array
    weights: Array
    common_point: Array

    advice: ClassVar[dict[Status, str]] = {
        **Result.advice,
        Status.INFEASIBLE: "the classes overlap at common_point, so no slab separates them. Try a finite C",
        Status.INACCURATE: "the two bounds are further apart than tol. Try the default method, float64, a larger tol, "
        "or features that are centred and of even scale",
        Status.INVALID_INPUT: "the labels in use do not have exactly two values, a point in use is not finite, or C "
        "is not positive",
    }

    def decision(self, X_new: Any) -> Array:
        """`X_new @ w + b` for points in the last axis: positive on the side of the larger label.

        A batch of classifiers takes `(points, dimension)`, or one such array for each classifier.
        """
        X = as_array("X_new", X_new).astype(self.w.dtype)
        if X.shape[-1:] != self.w.shape[-1:] or (self.w.ndim > 1 and X.ndim not in (2, self.w.ndim + 1)):
            raise ValueError(f"X_new: got shape {X.shape}, expected (points, {self.w.shape[-1]})")
        if self.w.ndim == 1:
            return dot(X, self.w) + self.b
        product = "nd,...d->...n" if X.ndim == 2 else "...nd,...d->...n"
        return jnp.einsum(product, X, self.w, precision="highest") + self.b[..., None]
