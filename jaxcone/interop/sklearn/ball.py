"""An outlier detector: a small ball around most of the points."""

import math
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin
from sklearn.utils.validation import validate_data

from jaxcone.exchange.padding import pad_to, padded_points
from jaxcone.interop.sklearn.base import Estimator, dense, expect_number
from jaxcone.point_sets.enclosing_ball import enclosing_ball

_MOST_ROUNDS = 100


class EnclosingBall(OutlierMixin, Estimator):
    """Call a point an outlier if it lies outside the smallest ball around the training set's inliers.

    The first inliers are the points nearest to the coordinates' medians. Each round encloses them and then takes the
    points nearest to the new centre, which cannot widen the ball. That ends at a local optimum of the choice.

    Args:
        contamination: the share of the training points to leave outside, from 0 to 0.5. With 0 the ball is the
            smallest around all of them, for detecting novelties.
        method, tol, max_steps: as for `jaxcone.enclosing_ball`.

    Attributes:
        center_, radius_: the ball.
        offset_: minus the radius, so that `decision_function` is `score_samples` minus `offset_`.
        n_iter_: the number of rounds.
    """

    def __init__(
        self, contamination: float = 0.1, *, method: Any = None, tol: float | None = None, max_steps: int | None = None
    ) -> None:
        self.contamination = contamination
        self.method = method
        self.tol = tol
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to the rows of `X`. `y` is ignored."""
        share = expect_number("contamination", self.contamination, "a number from 0 to 0.5", lambda c: 0 <= c <= 0.5)
        X = dense(validate_data(self, X, accept_sparse="csr", dtype=np.float64))
        count, points = len(X) - math.floor(share * len(X) + 1e-9), padded_points(X)[0]

        def around(center: np.ndarray) -> tuple[float, np.ndarray]:
            distances = _distances(X, center)
            radius = np.partition(distances, count - 1)[count - 1]
            return float(radius), distances <= radius

        center, radius, rounds = np.median(X, 0), math.inf, 0
        inliers = around(center)[1]
        while rounds < _MOST_ROUNDS:
            rounds += 1
            trial = self._call(enclosing_ball, points, mask=pad_to(inliers, len(points))).center[: X.shape[1]]
            needed, nearest = around(trial)
            if not needed < radius:
                break
            center, radius, settled, inliers = trial, needed, np.array_equal(nearest, inliers), nearest
            if settled:
                break
        self.center_, self.radius_, self.offset_, self.n_iter_ = center.copy(), radius, -radius, rounds
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the distance of each row of `X` from the centre."""
        return -_distances(self._new_points(X), self.center_)

    def decision_function(self, X: Any) -> np.ndarray:
        """How far each row of `X` is inside the ball: negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """+1 for each row of `X` that is in the ball or on it, and −1 for the others."""
        return np.where(self.decision_function(X) >= 0, 1, -1)


def _distances(X: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Distances, summed in one order whatever the layout of `X`, so that a point on the sphere stays on it."""
    return np.linalg.norm(np.subtract(X, center, order="C"), axis=1)
