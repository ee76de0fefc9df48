"""The linear support vector machine."""

from typing import Any, Self

import numpy as np

from jaxcone.exchange.padding import pad_to, padded_points
from jaxcone.interop.sklearn.base import OneAgainstRest, expect_number
from jaxcone.point_sets.svm import svm


class LinearSVM(OneAgainstRest):
    """Minimise ½‖w‖² + C Σ max(0, 1 − yᵢ(w·xᵢ + b)), with no penalty on b, as `SVC(kernel="linear")` does.

    Args:
        C: the penalty. `np.inf` is the hard margin, and then `fit` raises if the classes overlap.
        method, tol, max_steps: as for `jaxcone.svm`.

    Attributes:
        classes_: the labels, sorted. With more than two, each is separated from the rest, in its own row below.
        coef_, intercept_: w and b, in shapes `(problems, features)` and `(problems,)`.
        margin_: 1/‖w‖ of each problem.
        n_iter_: the steps of each problem.
    """

    def __init__(
        self, C: float = 1.0, *, method: Any = None, tol: float | None = None, max_steps: int | None = None
    ) -> None:
        self.C = C
        self.method = method
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to the rows of `X` and their labels."""
        C = expect_number("C", self.C, "a positive number, or inf", lambda C: C > 0)
        X, classes, problems = self._training_set(X, y)
        points, mask = padded_points(X)
        results = []
        for name, positive in problems.items():
            overlap = f"no slab separates {name}. Use a finite C"
            results.append(self._call(svm, points, pad_to(positive, len(mask)), C, mask=mask, if_infeasible=overlap))
        self.classes_ = classes
        self.coef_ = np.array([result.w[: X.shape[1]] for result in results])
        self.intercept_ = np.array([result.b for result in results])
        self.margin_ = np.array([result.margin for result in results])
        self.n_iter_ = np.array([result.steps for result in results])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """w·x + b at each row of `X`: positive for `classes_[1]`, or with a column for each of several classes."""
        scores = self._new_points(X) @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores
