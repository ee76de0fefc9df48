"""The result of a cone program."""

from jax import Array

from jaxcone.core.pytrees import PyTree, record
from jaxcone.core.result import Result


@record
class Solution(Result):
    """The result of `solve`.

    Attributes:
        value: the objective. It is +inf if infeasible and −inf if unbounded (the reverse when maximising), and NaN for
            invalid input.
        x: shape `(n,)`. When `UNBOUNDED` it is a ray with cᵀx = −1 (+1 when maximising).
        s: the slack b − Ax, an element of the cone.
        y: the dual, with Px + c + Aᵀy = 0 (Px + c − Aᵀy = 0 when maximising). When `INFEASIBLE` it is a certificate,
            with Aᵀy = 0 and bᵀy = −1.
        primal_residual, dual_residual, gap: the relative errors that `tol` bounds. Of a certificate, the error of its
            one equation, with inf for the others.
    """

    value: Array
    x: Array
    s: PyTree
    y: PyTree
    primal_residual: Array
    dual_residual: Array
    gap: Array
