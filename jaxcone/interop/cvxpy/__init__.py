"""jaxcone as a solver for CVXPY, and a CVXPY problem as a JAX function."""

try:
    import cvxpy  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "cvxpy":
        raise
    raise ModuleNotFoundError(f"{__name__} needs CVXPY: pip install 'jaxcone[cvxpy]'", name=error.name) from None

from jaxcone.interop.cvxpy.layers import Layer, LayerResult, layer
from jaxcone.interop.cvxpy.solver import JaxconeSolver

__all__ = ["JaxconeSolver", "Layer", "LayerResult", "layer"]
