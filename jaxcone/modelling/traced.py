"""A function of the unknown, traced once: its proven degree, its value at 0 and its coefficients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, eye_array

from jaxcone.backend.jaxprs import Body, rewritten, run, trace
from jaxcone.core.pytrees import PyTree
from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.modelling.analysis import follow
from jaxcone.modelling.colouring import jacobian_entries
from jaxcone.modelling.dependence import Dependence
from jaxcone.modelling.faithful import faithful

_EXPONENTIAL = "exp(u) <= t is jc.within(jc.Exponential(), jnp.stack([u, 1, t], -1)), and log(t) >= u is the same"
_LARGEST = "add an unknown t, with jc.at_least(t, u) for each u that it is the largest of, or jc.at_most for the least"
_NORM = "a norm is bounded by jc.norm_at_most(u, t), and its square is (u**2).sum()"
_POWER = "abs(u)**p <= t for p > 1 is jc.within(jc.Power(1 / p), jnp.stack([t, 1, u], -1))"
_PRODUCT = "(u**2).sum() <= s * t is jc.norm_at_most(jnp.append(2 * u, s - t), s + t)"
_FORMS = {
    "abs": "add an unknown t, with jc.at_most(u, t) and jc.at_most(-u, t)",
    **dict.fromkeys(("max", "min", "reduce_max", "reduce_min", "clamp"), _LARGEST),
    **dict.fromkeys(("exp", "log", "log1p", "expm1", "logistic"), _EXPONENTIAL),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "write jc.at_most, jc.at_least or jc.equal for a comparison"),
    **dict.fromkeys(("eigh", "cholesky", "svd"), "eigenvalues of U are at most t if jc.within(jc.PSD(), t * I - U)"),
    **dict.fromkeys(("div", "a product of unknowns"), _PRODUCT),
    "sqrt": _NORM,
    "a power": _POWER,
    "stop_gradient": "vmap puts one before each branch of a lax.cond, so there use jnp.where",
    "while": "use scan, or fori_loop with fixed bounds",
}


class Traced:
    """A traced `function` of a vector like `zero`.

    Attributes:
        at_zero: the function's value at `zero`.
        leaves: what the trace proves of each leaf of that value.
    """

    def __init__(self, function: Callable[[Array], PyTree], zero: Array) -> None:
        with jax.default_matmul_precision("highest"):
            (jaxpr, self._constants), shapes = trace(function, zero)
        self._jaxpr, self._zero = rewritten(jaxpr, faithful), zero
        # Inside jit a JAX array that is not traced can never change. Outside, the next call may bring another.
        is_compiled = isinstance(jnp.negative(np.zeros(())), jax.core.Tracer)
        inputs = [
            Dependence(constant.shape, sources=frozenset([place]))
            if isinstance(constant, jax.core.Tracer)
            else Dependence.known(constant, lasting=is_compiled or not isinstance(constant, Array))
            for place, constant in enumerate(self._constants)
        ]
        unknown = Dependence(zero.shape, slopes=eye_array(len(zero), dtype=bool, format="csr"))
        with jax.ensure_compile_time_eval(), jax.debug_nans(False):
            self.leaves = follow(Body(jaxpr, []), [*inputs, unknown])
        self.at_zero = jax.tree.unflatten(jax.tree.structure(shapes), self(zero))

    def __call__(self, x: Array, constants: list[Any] | None = None) -> list[Array]:
        """The leaves of the value at `x`."""
        with jax.default_matmul_precision("highest"):
            return run(self._jaxpr, *(self._constants if constants is None else constants), x)

    def expect_degree(self, place: int, name: str, most: int) -> None:
        """Raise unless this leaf has at most that degree."""
        leaf, kind = self.leaves[place], ("constant", "affine", "at most quadratic")[most]
        if leaf.degree > most:
            fault = leaf.fault or ("a product of unknowns" if leaf.products else "the unknown")
            form = _FORMS.get("a power" if fault.startswith("a power") else fault)
            got, advice = fault if " " in fault else f"{fault} of the unknown", f"; {form}" if form and most else ""
            raise ValueError(f"{name}: got {got}, expected what is {kind} in it{advice}")

    def jacobian(self, place: int) -> Sparse:
        """The Jacobian of an affine leaf, with a row for each entry."""
        return self._matrix(self._by_factors(place), self.leaves[place].rows(len(self._zero)))

    def hessian(self, place: int) -> Sparse | None:
        """The Hessian of a scalar leaf, or None if it is affine."""
        halves, function = [one.left.T @ one.right for one in self.leaves[place].products], self._by_factors(place)
        if not halves:
            return None
        half = sum(halves[1:], halves[0])
        return self._matrix(jax.grad(lambda x: function(x)[0]), csr_array(half + half.T))

    def _by_factors(self, place: int) -> Callable[[Array], Array]:
        """A leaf with the same highest terms, and stand-ins for all else that is traced. A batch then shares more."""
        constants = list(self._constants)
        for k in set(range(len(constants))) - self.leaves[place].factors:
            if isinstance(constants[k], jax.core.Tracer) and jnp.issubdtype(constants[k].dtype, jnp.inexact):
                constants[k] = np.ones(constants[k].shape, constants[k].dtype)
        return lambda x: jnp.ravel(self(x, constants)[place])

    def _matrix(self, function: Callable[[Array], Array], entries: csr_array) -> Sparse:
        pattern, _ = Pattern.of(entries.shape, *entries.nonzero())
        dtype = jax.eval_shape(function, self._zero).dtype
        return Sparse(pattern, jacobian_entries(function, self._zero, pattern, dtype))
