"""What the estimators share: checks of their input and their results, and one class against the rest."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxcone.backend.precision import in_float64
from jaxcone.core.status import Status


class Estimator(BaseEstimator):
    """An estimator with the keywords of every call."""

    method: Any
    tol: float | None
    max_steps: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _new_points(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return dense(validate_data(self, X, reset=False, accept_sparse="csr", dtype=np.float64))

    def _call(self, call: Callable[..., Any], *arguments: Any, if_infeasible: str = "", **keywords: Any) -> Any:
        """Run `call`, and return its result in NumPy. Raise if it holds no answer, and warn if it misses `tol`."""
        with in_float64(type(self).__name__):
            options = {"method": self.method, "tol": self.tol, "max_steps": self.max_steps}
            result = jax.device_get(call(*arguments, **options, **keywords))
        status = Status(int(result.status))
        if status == Status.SOLVED:
            return result
        advice = if_infeasible if status == Status.INFEASIBLE else result.advice[status]
        message = f"{type(self).__name__} ended {status.name}: {advice}."
        if status not in (Status.INACCURATE, Status.MAX_STEPS):
            raise ValueError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result


class OneAgainstRest(ClassifierMixin, Estimator):
    """A classifier with one binary problem for two classes, and otherwise one for each class."""

    def _training_set(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The points, the classes, and for each binary problem its description and its positive points."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y: got 1 class, expected at least 2 for {type(self).__name__}")
        if len(classes) == 2:
            return dense(X), classes, {"the two classes": codes == 1}
        names = [f"class {label!r} from the rest" for label in classes.tolist()]
        return dense(X), classes, {name: codes == code for code, name in enumerate(names)}

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score at each row of `X`."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]


def dense(X: Any) -> np.ndarray:
    """`X` as a NumPy array."""
    return X.toarray() if scipy.sparse.issparse(X) else X


def expect_number(name: str, value: Any, expected: str, allowed: Callable[[float], bool]) -> float:
    """`value` as a float. Raises unless it is a number that is `allowed`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value) or not allowed(float(value)):
        raise ValueError(f"{name}: got {value!r}, expected {expected}")
    return float(value)
