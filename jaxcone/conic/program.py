"""A cone program as plain data."""

from typing import Any

from jaxcone.core.pytrees import PyTree, record, static


@record
class Program:
    """Minimise ½xᵀPx + cᵀx + offset subject to Ax + s = b, with s in the cone.

    It is a pytree, so `vmap` maps over its arrays. The constructor checks nothing: `solve` does.

    Attributes:
        c: shape `(n,)`.
        A: a pytree like `b`, each leaf with one more last axis of length `n`.
        b: an element, one array for each cone. `+inf` switches off a `Nonnegative` row, or as the first entry a
            `SecondOrder` cone. So does a limit near the largest float. For `solve` and `setup`, a leaf with two axes
            may be a sparse matrix, which shows the zeros of a matrix inequality even where its values are traced.
        cone: a cone, or any pytree of cones.
        P: shape `(n, n)`, or None for a linear objective. Only its symmetric part counts.
        offset: a scalar, or None for 0.
        maximize: maximise the same expression instead. `P` must then be negative semidefinite.
    """

    c: Any
    A: PyTree
    b: PyTree
    cone: PyTree
    P: Any = None
    offset: Any = None
    maximize: bool = static(default=False)
