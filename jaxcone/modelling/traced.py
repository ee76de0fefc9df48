"""A function of the unknown, traced once: its proven degree, its value at 0 and its coefficients."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array, eye_array

from jaxcone.backend.jaxprs import Body, rewritten, trace
from jaxcone.backend.relaid import off_the_mesh
from jaxcone.backend.replay import evaluate
from jaxcone.backend.varying import vary_like
from jaxcone.core.closures import Closure, Operations, with_named_literals
from jaxcone.core.pytrees import PyTree
from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.modelling.analysis import follow
from jaxcone.modelling.colouring import jacobian_entries
from jaxcone.modelling.dependence import Dependence
from jaxcone.modelling.faithful import faithful
from jaxcone.modelling.host import folded


def is_compiling() -> bool:
    """Whether this runs inside `jit` or the like, where every operation is traced."""
    return isinstance(jnp.negative(np.zeros(())), jax.core.Tracer)


class Traced:
    """A traced function of a vector like `zero`.

    Attributes:
        body: the function as it was traced.
        leaves: what the trace proves of each of its results.
    """

    def __init__(self, body: Body, zero: Array) -> None:
        self.body, self._constants = body, body.constants
        self._jaxpr, self._kind = rewritten(body.jaxpr, faithful), jax.typeof(zero)
        # Inside jit a JAX array that is not traced can never change. Outside, the next call may bring another.
        is_compiled = is_compiling()
        self._inputs = [
            Dependence(constant.shape, sources=frozenset([place]))
            if isinstance(constant, jax.core.Tracer)
            else Dependence.known(constant, lasting=is_compiled or not isinstance(constant, Array))
            for place, constant in enumerate(self._constants)
        ]
        unknown = Dependence(zero.shape, slopes=eye_array(len(zero), dtype=bool, format="csr"))
        self.leaves = self._followed(unknown)

    def _followed(self, unknown: Dependence) -> list[Dependence]:
        with off_the_mesh(self.body.jaxpr) as jaxpr, jax.debug_nans(False):
            return follow(Body(jaxpr, []), [*self._inputs, unknown])

    @property
    def _zero(self) -> Array:
        """The unknown at 0, made anew so that `folded` sees a constant."""
        return vary_like(jnp.zeros(self._kind.shape, self._kind.dtype), self._kind)

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], zero: Array) -> tuple["Traced", Any]:
        """Trace `function`, and also give the structure of its results."""
        with jax.default_matmul_precision("highest"):
            body, shapes = trace(function, zero)
        return cls(body, zero), jax.tree.structure(shapes)

    def __call__(self, x: Array, constants: list[Any] | None = None) -> list[Array]:
        """The leaves of the value at `x`."""
        with jax.default_matmul_precision("highest"):
            return evaluate(self._jaxpr, self._constants if constants is None else constants, x)

    def closure(self) -> Closure:
        """The function as a pytree, if it has one result."""
        jaxpr, constants = with_named_literals(Body(self._jaxpr, self._constants))
        return Closure(jax.lax.stop_gradient(constants), Operations(jaxpr), jax.tree.structure(0))

    def expect_degree(self, place: int, name: str, most: int) -> None:
        """Raise unless this leaf has at most that degree."""
        leaf, kind = self.leaves[place], ("constant", "affine", "at most quadratic")[most]
        if leaf.degree > most:
            fault = leaf.fault or ("a product of unknowns" if leaf.products else "the unknown")
            got = fault if " " in fault else f"{fault} of the unknown"
            raise ValueError(f"{name}: got {got}, expected what is {kind} in it")

    def support(self, place: int) -> np.ndarray:
        """Which entries of a leaf can be nonzero where the unknown is 0."""
        return self._followed(Dependence.known(np.zeros(self._kind.shape, self._kind.dtype)))[place].nonzero

    def gradient(self, place: int) -> Array:
        """The gradient of a scalar leaf at 0."""
        return folded(lambda: jax.grad(lambda x: self(x)[place])(self._zero))

    def coefficients(self, place: int) -> Sparse:
        """The matrix A, with a row for each entry, for which an affine leaf is b − Ax."""
        function = self._by_factors(place)
        return self._matrix(lambda x: -function(x), self.leaves[place].rows(self._kind.size))

    def hessian(self, place: int) -> Sparse | None:
        """The Hessian of a scalar leaf, or None if it is affine."""
        halves, function = [one.left.T @ one.right for one in self.leaves[place].products], self._by_factors(place)
        if not halves:
            return None
        half = sum(halves[1:], halves[0])
        return self._matrix(jax.grad(lambda x: function(x)[0]), csr_array(half + half.T))

    def hessian_times(self, place: int, matrix: Array) -> Array:
        """The Hessian of a scalar leaf times a matrix, by way of the function's own factors."""
        gradient, zero = jax.grad(lambda x: self._by_factors(place)(x)[0]), self._zero
        return jax.vmap(lambda column: jax.jvp(gradient, (zero,), (column,))[1], 1, 1)(vary_like(matrix, zero))

    def _by_factors(self, place: int) -> Callable[[Array], Array]:
        """A leaf with the same highest terms, and stand-ins for all else that is traced. A batch then shares more."""
        constants = list(self._constants)
        for k in set(range(len(constants))) - self.leaves[place].factors:
            if isinstance(constants[k], jax.core.Tracer) and jnp.issubdtype(constants[k].dtype, jnp.inexact):
                constants[k] = np.ones(constants[k].shape, constants[k].dtype)
        return lambda x: jnp.ravel(self(x, constants)[place])

    def _matrix(self, function: Callable[[Array], Array], entries: csr_array) -> Sparse:
        pattern, _ = Pattern.of(entries.shape, *entries.nonzero())
        dtype = jax.eval_shape(lambda: function(self._zero)).dtype
        return Sparse(pattern, folded(lambda: jacobian_entries(function, self._zero, pattern, dtype)))
