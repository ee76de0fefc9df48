"""Find a point strictly inside a homogeneous conic system, or proof that there is none."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.batching import per_instance
from jaxcone.backend.loops import either
from jaxcone.cones import Nonnegative
from jaxcone.core.history import History
from jaxcone.core.inputs import as_key
from jaxcone.core.numerics import or_one
from jaxcone.core.pytrees import PyTree, all_finite, record, zero_unless
from jaxcone.core.result import Result
from jaxcone.core.status import Status, earned_status, has_status
from jaxcone.feasibility.methods.choice import check_method, stages_for
from jaxcone.feasibility.methods.stages import Controls
from jaxcone.feasibility.normalized import Normalized
from jaxcone.feasibility.system import HomogeneousSystem, read_system


@record
class FeasibilityResult(Result):
    """What `find_feasible` returns. None of it has a derivative: JAX sees constants.

    Attributes:
        x: a unit vector with Ax strictly inside the cone if `SOLVED`, zero if `INFEASIBLE`, else the best one tried.
        certificate: an element y of the cone with trace 1 and Aᵀy ≈ 0 if `INFEASIBLE`, free on `Zero` leaves. It is
            zero if `SOLVED` or if the method has none, else the best one tried.
        margin: the smallest eigenvalue of Ax, on the caller's data.
        residual: ‖Aᵀy‖ for the normalised rows, which no unit x can exceed in margin on them. It is at most `tol` if
            `INFEASIBLE`, and 1 where there is no certificate.
    """

    x: Array
    certificate: PyTree
    margin: Array
    residual: Array

    advice: ClassVar[dict[Status, str]] = Result.advice | {
        Status.INFEASIBLE: "no point has a margin above tol. The certificate shows which constraints conflict",
        Status.MAX_STEPS: "the step limit came first. Try a larger max_steps, or method=None, which can also prove "
        "that there is no point",
    }


def find_feasible(
    A: PyTree,
    cone: PyTree = Nonnegative(),  # noqa: B008
    *,
    mask: PyTree = None,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    key: Array | None = None,
    history: int | History | None = None,
) -> FeasibilityResult:
    """Find x with Ax strictly inside the cone, or y in the cone with trace 1 and Aᵀy ≈ 0, which rules that out.

    The point is arbitrary and has no derivative. `max_margin` gives one that has.

    A row is normalised by its length. A second-order or `PSD` block is divided by a bound on ‖Aᵀq‖ over its primitive
    idempotents q. For a dense block that is the smaller of its spectral norm and √λmax(Σ aⱼ∘aⱼ) over its columns, and
    otherwise it is the Frobenius norm. The perceptron and von Neumann methods stop after 100,000 steps by default.

    Args:
        A: a pytree like the cone. A leaf is an array whose last axis runs over the unknowns, a sparse matrix of JAX
            or SciPy, or a `LinearMap`. The last two are never made dense.
        cone: a cone or any pytree of cones. `Zero` leaves are equalities.
        mask: a pytree like the cone, with a boolean for each row (each cone of a stack), or None for a whole leaf.
            What is false is ignored, and may hold anything.
        method: from `jaxcone.methods`. None is fast at every width, and ends with a point or a certificate.
        tol: the largest `residual` that counts as a certificate.
        max_steps: the step limit.
        key: the random key, for a method that needs one.
        history: how many steps to record.

    Example:
        >>> bool(find_feasible([[1.0, 0.1], [-1.0, 0.1]]).ok)
        True
    """
    system = read_system(A, cone, mask)
    cones = tuple(system.layout.cones[place] for place in system.places(interior=True))
    check_method("find_feasible", method, cones, dense=system.is_dense)
    return solve_system(system, Controls.of(method, tol, max_steps, history, system.dtype, as_key(method, key)))


@jax.jit
def solve_system(system: HomogeneousSystem, controls: Controls) -> FeasibilityResult:
    """`find_feasible` on checked arguments."""
    return per_instance(_solve_instance, system, controls)


def _solve_instance(system: HomogeneousSystem, controls: Controls) -> FeasibilityResult:
    data, unchecked = Normalized.of(system, controls), jnp.full_like(controls.tol, jnp.inf)
    run = data.run(stages_for(controls.method, data.problem), controls)
    x, margin, found = data.check_point(run.x)
    zero = data.system.zeros()
    y, size, terms = either(~found, lambda: data.check_weights(run.weights), lambda: (zero, unchecked, unchecked))
    usable = jnp.isfinite(size) & all_finite(y)
    residual = jnp.where(usable, size / or_one(terms), 1)
    proved = usable & (residual <= controls.tol)
    status = earned_status(data.valid, run.status, (found, Status.SOLVED), (proved, Status.INFEASIBLE))
    no_point = has_status(status, Status.INFEASIBLE, Status.INVALID_INPUT)
    usable &= ~has_status(status, Status.SOLVED, Status.INVALID_INPUT)
    return FeasibilityResult(
        status=status,
        steps=run.steps,
        history=run.history,
        x=jnp.where(no_point, 0, x),
        certificate=system.layout.join(zero_unless(usable, y)[: len(system.maps)]),
        margin=jnp.where(data.valid, jnp.where(no_point, 0, margin), jnp.nan),
        residual=jnp.where(usable, residual, 1),
    )
