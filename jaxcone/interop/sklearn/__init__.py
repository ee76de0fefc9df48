"""scikit-learn estimators on `svm`, `separate` and `enclosing_ball`. They fit in float64, whatever JAX's setting."""

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "sklearn":
        raise
    message = f"{__name__} needs scikit-learn: pip install 'jaxcone[sklearn]'"
    raise ModuleNotFoundError(message, name=error.name) from None

from jaxcone.interop.sklearn.ball import EnclosingBall
from jaxcone.interop.sklearn.perceptron import KernelPerceptron
from jaxcone.interop.sklearn.svm import LinearSVM

__all__ = ["EnclosingBall", "KernelPerceptron", "LinearSVM"]
