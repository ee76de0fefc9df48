"""Find a point inside a cone that is known only by its separation oracles."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.batching import per_instance
from jaxcone.core.closures import Closure
from jaxcone.core.driver import iterate
from jaxcone.core.history import History, as_history
from jaxcone.core.inputs import (
    as_array,
    as_key,
    as_step_limit,
    as_tolerance,
    expect_count,
    expect_method,
    expect_shape,
    with_precision,
)
from jaxcone.core.numerics import unit
from jaxcone.core.pytrees import record, static
from jaxcone.core.result import Result
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.perceptrons import Perceptron
from jaxcone.feasibility.rescaling.randomized import RescaledPerceptron
from jaxcone.feasibility.separation.answer import Separation
from jaxcone.feasibility.separation.search import Oracles, PhaseConstants, Search, advance, begin


@record
class InteriorResult(Result):
    """What `find_interior` returns. None of it has a derivative: JAX sees constants.

    Attributes:
        x: a unit vector that the oracle accepted if `SOLVED`, else the last one tried, or zero.
        rescalings: how many there were.
    """

    x: Array
    rescalings: Array

    advice: ClassVar[dict[Status, str]] = Result.advice | {
        Status.MAX_STEPS: "the step limit came first. The cone may have no interior, or else try a larger max_steps "
        "or RescaledPerceptron() with a deep oracle",
        Status.INVALID_INPUT: "an oracle refused a point with a direction that is not finite. Check what computes it",
    }


def find_interior(
    oracle: Callable[[Array], Any],
    unknowns: int,
    *,
    deep: Callable[[Array, Array, Array], Any] | None = None,
    method: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    key: Array | None = None,
    history: int | History | None = None,
    dtype: Any = None,
) -> InteriorResult:
    """Find a point strictly inside any convex cone C, given an oracle and no matrix.

    The oracles are JAX functions, and may close over traced values. Each returns a pair `(accepted, direction)` or a
    `jaxcone.oracles.Separation`. A direction may have any length, and is ignored when the point is accepted. The
    status is `SOLVED` only if `oracle` accepted the very x that is returned.

    Args:
        oracle: `oracle(x)` accepts x if it is strictly inside C, or gives a non-zero d in the dual cone with
            ⟨d, x⟩ ≤ 0. It is called at the origin and at unit vectors.
        unknowns: the length of x.
        deep: for `RescaledPerceptron`. `deep(z, t, B)` answers for the cone {z : Bz in C}, where B is the accumulated
            rescaling. It accepts the unit vector z if no extreme ray of that cone's dual has a cosine below −t with
            it, or gives a vector of that dual, Bᵀd, with a cosine of at most −t/2. Without it, `oracle`'s own cut is
            used where it is that deep and z is accepted otherwise, which keeps no bound on the steps.
        method: `Perceptron()`, which needs at most 1/width² steps, or `RescaledPerceptron()`. None is the second if
            there is a `key` or a `deep`, and else the first.
        tol: unused, since the oracle alone decides.
        max_steps: the step limit, a million unless given.
        key: the random key, for `RescaledPerceptron`.
        history: how many steps to record.
        dtype: of x. Unless given it is that of the direction which `oracle` returns for a float32 point.

    Example:
        >>> rows = jnp.array([[1.0, 0.1], [-1.0, 0.1]])
        >>> bool(find_interior(lambda x: ((rows @ x).min() > 0, rows[(rows @ x).argmin()]), 2).ok)
        True
    """
    for name, function in (("oracle", oracle), ("deep", oracle if deep is None else deep)):
        if not callable(function):
            raise TypeError(f"{name}: got {type(function).__name__}, expected a function")
    expect_count("unknowns", unknowns)
    n = int(unknowns)
    if method is None:
        method = Perceptron() if key is None and deep is None else RescaledPerceptron()
    expect_method("find_interior", method, (Perceptron, RescaledPerceptron))
    key, limit = as_key(method, key), as_step_limit(max_steps, 1_000_000)
    dtype = _precision(oracle, n) if dtype is None else jax.dtypes.canonicalize_dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"dtype: got {dtype}, expected float32 or float64")
    as_tolerance(tol, dtype)
    constants = method.constants(n, 0.5) if isinstance(method, RescaledPerceptron) else None

    x, t, B = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((n,), (), (n, n)))
    ask = Closure.of(lambda x: _unpack("oracle", oracle(x), n), x)
    ask_deep = Closure.of(lambda *query: _unpack("deep", deep(*query), n), x, t, B) if deep and constants else None
    origin = np.zeros(n, dtype)
    return per_instance(_run, _Callers(ask, ask_deep), _ByOracle(constants), key, limit, as_history(history), origin)


def _run(oracles: Oracles, method: "_ByOracle", key: Any, limit: Array, history: Any, origin: Array) -> InteriorResult:
    run = iterate(method, begin(oracles, origin.size, origin.dtype, key), max_steps=limit, history=history)
    x = jnp.where(jnp.isfinite(run.state.point).all(), run.state.point, 0)
    return InteriorResult(run.status, run.steps, run.history, x, run.state.rescalings)


def _unpack(name: str, reply: Any, n: int) -> tuple[Array, Array]:
    if isinstance(reply, Separation):
        reply = reply.accepted, reply.direction
    if not (isinstance(reply, tuple | list) and len(reply) == 2):
        raise TypeError(f"{name}: it returned {type(reply).__name__}, expected (accepted, direction) or a Separation")
    accepted, direction = as_array(f"{name}'s accepted", reply[0]), as_array(f"{name}'s direction", reply[1])
    if accepted.dtype != bool:
        raise TypeError(f"{name}'s accepted: got dtype {accepted.dtype}, expected a boolean")
    expect_shape(f"{name}'s accepted", accepted, ())
    expect_shape(f"{name}'s direction", direction, (n,), "that of x")
    return lax.stop_gradient((accepted, direction))


def _precision(oracle: Callable[[Array], Any], n: int) -> Any:
    """The precision of the data that the oracle holds: what it makes of a float32 point."""
    with jax.numpy_dtype_promotion("standard"):
        probe = jax.eval_shape(lambda x: _unpack("oracle", oracle(x), n)[1], jax.ShapeDtypeStruct((n,), np.float32))
    return probe.dtype if probe.dtype in (np.float32, np.float64) else jax.dtypes.canonicalize_dtype(float)


@record
class _Callers(Oracles):
    """The caller's functions as the oracles of the rescaled cone. A direction that is not finite stays NaN."""

    oracle: Closure
    deep_oracle: Closure | None

    def interior(self, x: Array, B: Array) -> Separation:
        accepted, d = self.oracle(unit(B @ x)[0])
        return Separation(accepted & jnp.isfinite(x).all(), unit(unit(with_precision(d, x.dtype))[0] @ B)[0])

    def deep(self, x: Array, t: float, B: Array, key: Array, visit: Array) -> Separation:
        if self.deep_oracle is None:
            cut = self.interior(x, B)
            accepted, d = cut.accepted | (cut.direction @ x > -t / 2), cut.direction
        else:
            accepted, d = self.deep_oracle(x, jnp.asarray(t, x.dtype), B)
        return Separation(accepted, jnp.where(accepted, 0, unit(with_precision(d, x.dtype))[0]))


@record
class _ByOracle:
    """The rescaled perceptron or, without constants, the conic perceptron of Section 3, from a first state."""

    constants: PhaseConstants | None = static()

    def init(self, first: Search) -> Search:
        return first

    def step(self, _: Search, search: Search) -> Search:
        if self.constants is not None:
            return advance(search, self.constants)
        x = search.x + search.cut.direction
        return search._replace(x=x, cut=search.oracles.interior(x, search.rescaling))

    def done(self, _: Search, search: Search) -> Array:
        sound = (search.cut.accepted | jnp.isfinite(search.cut.direction).all()) & jnp.isfinite(search.x).all()
        # Step 4 projects x onto the plane of a cut, where only rounding can make an oracle accept it.
        projected = search.improving & (search.steps > 0)
        return first_status((search.cut.accepted & ~projected, Status.SOLVED), (~sound, Status.INVALID_INPUT))

    def observe(self, _: Search, search: Search) -> dict[str, Array]:
        return {"iterate": search.x} if self.constants is None else search.figures
