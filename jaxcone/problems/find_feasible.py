"""Find a point strictly inside a homogeneous conic system, or proof that there is none."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones import Nonnegative
from jaxcone.cones.base import Cone
from jaxcone.core.batching import per_instance
from jaxcone.core.driver import iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import as_step_limit, as_tolerance
from jaxcone.core.operators import Dense
from jaxcone.core.pytrees import PyTree, all_finite, record, where, zeros_like
from jaxcone.core.result import Result
from jaxcone.core.status import Status, first_status, has_status
from jaxcone.methods.feasibility.base import FeasibilityMethod, feasibility_methods
from jaxcone.methods.feasibility.von_neumann import PerceptronVonNeumann
from jaxcone.problems.homogeneous import Normalized, System, read_system

__all__ = ["FeasibilityResult", "find_feasible"]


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
    method = PerceptronVonNeumann() if method is None else method
    check_method("find_feasible", method, cones, dense=system.is_dense)
    limit = None if max_steps is None else as_step_limit(max_steps, 0)
    tol = as_tolerance(tol, system.dtype)
    return per_instance(_find_feasible, system, method, tol, limit, _as_key(method, key), as_history(history))


def check_method(call: str, method: Any, cones: tuple[Cone, ...], *, dense: bool) -> None:
    """Raise unless `method` solves a system on these cones, listing the methods that do."""
    if isinstance(method, FeasibilityMethod):
        if method.takes(cones, dense=dense):
            return
        if method.takes(cones, dense=True):
            fault = f"cannot use {method!r} here, as it needs A as a dense matrix"
        else:
            refused = next(cone for cone in cones if not method.takes((cone,), dense=True))
            fault = f"cannot use {method!r} on the cone {refused!r}"
    else:
        got = f"the class {method.__name__}, not an instance" if isinstance(method, type) else repr(method)
        fault = f"cannot use {got}"
    names = [kind.__name__ for kind in feasibility_methods() if kind.takes(cones, dense=dense)]
    raise TypeError(f"method: {call} {fault}; it takes {', '.join(f'{name}()' for name in names)} from jaxcone.methods")


def _as_key(method: Any, key: Any) -> Array | None:
    if not getattr(method, "needs_key", False):
        return None
    if key is None:
        raise TypeError(f"key: {type(method).__name__} is random and needs one, such as key=jax.random.key(0)")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        got = type(key).__name__ if dtype is None else f"{dtype}{list(shape or ())}"
        raise TypeError(f"key: got {got}, expected one key from jax.random.key; use vmap for a batch")
    return key


def with_a_cone(system: System) -> System:
    """The system with one more row that is switched off, if it has no cone with an interior for a method to work on."""
    if system.places(interior=True):
        return system
    layout = system.layout._replace(cones=(*system.layout.cones, Nonnegative()))
    row = Dense(jnp.zeros((1, system.size), system.dtype))
    return System((*system.maps, row), (*system.active, jnp.zeros(1, bool)), layout)


def _find_feasible(
    system: System, method: FeasibilityMethod, tol: Array, limit: Array | None, key: Any, history: History | None
) -> FeasibilityResult:
    data = Normalized.of(with_a_cone(system), tol, key)
    problem = data.problem
    has_zero_block, on_zero_blocks = data.zero_blocks()
    if limit is None:
        limit = as_step_limit(None, method.default_max_steps(problem))
    settled = ~data.valid | has_zero_block | (problem.rank == 0)
    run = iterate(method, problem, max_steps=jnp.where(settled, 0, limit), history=history)

    x, margin, found = data.check_point(method.point(problem, run.state))
    weights = method.certificate(problem, run.state)
    weights = where(has_zero_block, on_zero_blocks, zeros_like(on_zero_blocks) if weights is None else weights)
    y, size, terms = data.check_weights(weights)
    usable = jnp.isfinite(size) & all_finite(y)
    residual = jnp.where(usable, size / jnp.where(terms > 0, terms, 1), 1)
    status = first_status(
        (~data.valid, Status.INVALID_INPUT),
        (found, Status.SOLVED),
        (usable & (residual <= tol), Status.INFEASIBLE),
        (has_status(run.status, Status.MAX_STEPS), Status.MAX_STEPS),
        default=Status.INACCURATE,
    )
    no_point = has_status(status, Status.INFEASIBLE, Status.INVALID_INPUT)
    usable &= ~has_status(status, Status.SOLVED, Status.INVALID_INPUT)
    return FeasibilityResult(
        status=status,
        steps=run.steps,
        history=run.history,
        x=jnp.where(no_point, 0, x),
        certificate=system.layout.join(where(usable, y, zeros_like(y))[: len(system.maps)]),
        margin=jnp.where(data.valid, jnp.where(no_point, 0, margin), jnp.nan),
        residual=jnp.where(usable, residual, 1),
    )
