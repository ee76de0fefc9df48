"""The kernel perceptron."""

import math
from typing import Any, Self

import numpy as np
from sklearn.metrics.pairwise import kernel_metrics, pairwise_kernels
from sklearn.utils import gen_batches

from jaxcone.backend.precision import in_float64
from jaxcone.core.inputs import expect_count
from jaxcone.exchange.padding import pad_to, padded_count
from jaxcone.feasibility.kernels import Kernel, Precomputed
from jaxcone.feasibility.separate import separate
from jaxcone.interop.sklearn.base import OneAgainstRest, expect_number

_ROWS_AT_ONCE = 1024


class KernelPerceptron(OneAgainstRest):
    """A classifier Σ cᵢ·K(x, xᵢ) + b that separates the training points in a kernel's feature space.

    `fit` holds the Gram matrix, so one compiled solver serves every kernel and every value of its parameters.

    Args:
        kernel: a name from `sklearn.metrics.pairwise.kernel_metrics`, `"precomputed"`, a kernel from
            `jaxcone.kernels`, or a function of two points.
        gamma, degree, coef0: those of a named kernel, as in `SVC`.
        alpha: this times the mean of K(xᵢ, xᵢ) is added to the Gram matrix's diagonal. That gives each point a
            feature of its own, so any labels can be separated, and a larger `alpha` tolerates more noise. With 0
            there is no training error, or `fit` raises.
        fit_intercept: whether to add a constant feature, whose square is that same mean.
        best_margin: go on to the widest margin, and do not stop at the first classifier that separates. `"auto"` does
            so unless there is a `method`.
        method, tol, max_steps: as for `jaxcone.separate`. `jaxcone.methods.Perceptron()` is the classical algorithm.

    Attributes:
        classes_: the labels, sorted. With more than two, each is separated from the rest, in its own row below.
        support_, support_vectors_: the indices and the rows of the training points that have a coefficient.
        dual_coef_, intercept_: c and b, in shapes `(problems, len(support_))` and `(problems,)`.
        margin_: the normalised margin of each problem, with the added features.
        n_iter_: the steps of each problem.
    """

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | str = "scale",
        degree: int = 3,
        coef0: float = 0.0,
        alpha: float = 0.1,
        fit_intercept: bool = True,
        best_margin: bool | str = "auto",
        method: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.best_margin = best_margin
        self.method = method
        self.tol = tol
        self.max_steps = max_steps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self._is_precomputed()
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the rows of `X`, or to their Gram matrix for `"precomputed"`, and their labels."""
        alpha = expect_number("alpha", self.alpha, "a finite number that is not negative", lambda a: 0 <= a < math.inf)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept: got {self.fit_intercept!r}, expected True or False")
        if self.best_margin not in ("auto", True, False):
            raise ValueError(f"best_margin: got {self.best_margin!r}, expected 'auto', True or False")
        best = self.method is None if self.best_margin == "auto" else bool(self.best_margin)
        X, classes, problems = self._training_set(X, y)
        if self._is_precomputed() and X.shape[0] != X.shape[1]:
            raise ValueError(f"X: got shape {X.shape}, expected a square Gram matrix for a precomputed kernel")
        self._kernel_options = self._checked_kernel(X)

        count, size = len(X), padded_count(len(X))
        gram = pad_to(X if self._is_precomputed() else self._gram(X, X), size, size)
        unit = np.trace(gram) / count or 1.0
        constant = unit * self.fit_intercept
        gram += constant
        gram[np.diag_indices(size)] += alpha * unit
        options = {"mask": np.arange(size) < count, "best_margin": best}
        results = []
        for name, positive in problems.items():
            overlap = f"this kernel cannot separate {name}. Use a larger alpha or a richer kernel"
            labels = pad_to(positive, size)
            results.append(self._call(separate, gram, labels, Precomputed(), if_infeasible=overlap, **options))

        coefficients = np.array([result.coefficients[:count] for result in results])
        self.classes_, self.support_ = classes, np.flatnonzero(coefficients.any(0))
        self.support_vectors_ = np.empty((0, 0)) if self._is_precomputed() else X[self.support_]
        self.dual_coef_, self.intercept_ = coefficients[:, self.support_], constant * coefficients.sum(1)
        self.margin_ = np.array([result.margin for result in results])
        self.n_iter_ = np.array([result.steps for result in results])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The score of each row of `X`: positive for `classes_[1]`, or with a column for each of several classes."""
        X = self._new_points(X)
        scores = np.tile(self.intercept_, (len(X), 1))
        for rows in gen_batches(len(X), _ROWS_AT_ONCE) if self.support_.size else ():
            gram = X[rows, self.support_] if self._is_precomputed() else self._gram(X[rows], self.support_vectors_)
            scores[rows] += gram @ self.dual_coef_.T
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def _is_precomputed(self) -> bool:
        return isinstance(self.kernel, Precomputed) or (isinstance(self.kernel, str) and self.kernel == "precomputed")

    def _checked_kernel(self, X: np.ndarray) -> dict[str, Any]:
        """The options of `pairwise_kernels`."""
        if self._is_precomputed() or (callable(self.kernel) and not isinstance(self.kernel, type)):
            return {}
        if not isinstance(self.kernel, str) or self.kernel not in kernel_metrics():
            names = ", ".join(map(repr, [*kernel_metrics(), "precomputed"]))
            raise ValueError(f"kernel: got {self.kernel!r}, expected one of {names}, or a function of two points")
        expect_count("degree", self.degree)
        if self.gamma in ("scale", "auto"):
            gamma = 1 / (X.shape[1] * ((self.gamma == "scale" and X.var()) or 1.0))
        else:
            expected = "'scale', 'auto' or a positive number"
            gamma = expect_number("gamma", self.gamma, expected, lambda g: 0 < g < math.inf)
        coef0 = expect_number("coef0", self.coef0, "a finite number", math.isfinite)
        return {"gamma": gamma, "degree": self.degree, "coef0": coef0, "filter_params": True}

    def _gram(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        if self.kernel == "rbf":
            # scikit-learn expands the squares, which loses every digit for points far from the origin.
            X, Z = X - Z[0], Z - Z[0]
        with in_float64(type(self).__name__):
            if isinstance(self.kernel, Kernel):
                return np.asarray(self.kernel.gram(X, Z))
            return pairwise_kernels(X, Z, metric=self.kernel, **self._kernel_options)
