"""The functions of `jaxcone.functions` that act on matrices. Each has a semidefinite cone in its form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones import PSD, Exponential
from jaxcone.cones.interface import along
from jaxcone.cones.psd import adjoint
from jaxcone.core.inputs import as_array
from jaxcone.core.numerics import cholesky, divide, dot
from jaxcone.modelling.convex.atoms import entries
from jaxcone.modelling.convex.definition import Form, Slope, defines, nonnegative


def _matrices(name: str, X: Any, *, square: bool = True) -> Array:
    X = as_array(name, X, allow_complex=True)
    if X.ndim < 2 or not all(X.shape[-2:]) or (square and X.shape[-2] != X.shape[-1]):
        raise ValueError(f"{name}: got shape {X.shape}, expected {'(..., n, n)' if square else '(..., m, n)'}")
    return X


def _diagonal(d: Array, order: int, dtype: Any) -> Array:
    """The matrices with `d`, which may have a last axis of length 1, on their diagonals."""
    d = d[..., None].astype(dtype)
    return d * along(jnp.eye(order, dtype=dtype), d)


def _trace(X: Array) -> Array:
    return jnp.diagonal(X, 0, -2, -1).real.sum(-1)


def _require_blocks(new: Form, top: Array, corner: Array, bottom: Array) -> None:
    """Require that [[top, corner], [cornerᴴ, bottom]] is semidefinite."""
    rows = (top, corner), (adjoint(corner), bottom)
    new.require(PSD(), jnp.concatenate([jnp.concatenate(row, -1) for row in rows], -2))


def _hermitian(new: Form, optimum: Callable[[], Array], order: int, dtype: Any) -> Array:
    """A new symmetric matrix, or a Hermitian one if `dtype` is complex."""
    coordinates = new.unknown(lambda: PSD().pack(optimum()))
    return PSD().unpack(coordinates, (order, order), jnp.issubdtype(dtype, jnp.complexfloating))


def _root(X: Array) -> tuple[Array, Array]:
    """Whether each matrix is outside the domain, not being positive definite, and Cholesky's factor of the others."""
    X = PSD().symmetrize(X)
    is_outside = ~jnp.isfinite(cholesky(X)[..., -1, -1]) & jnp.isfinite(X).all((-2, -1))
    return is_outside, cholesky(jnp.where(is_outside[..., None, None], PSD().identity(X), X))


def _log_det_value(X: Array) -> Array:
    is_outside, root = _root(X)
    return jnp.where(is_outside, -jnp.inf, 2 * jnp.log(jnp.diagonal(root, 0, -2, -1).real).sum(-1))


@defines("log_det", _log_det_value, Slope.NONE, axes=(2,), curvature=-1)
def _log_det(new: Form, X: Array) -> Array:
    """The largest Σ log d over lower triangular Z with the diagonal d, for which X ⪰ Z·diag(d)⁻¹·Zᴴ."""
    n, (rows, columns) = X.shape[-1], np.tril_indices(X.shape[-1], -1)

    def factor() -> Array:
        root = _root(X)[1]
        return root * jnp.diagonal(root, 0, -2, -1)[..., None, :]

    def diagonal() -> Array:
        return jnp.diagonal(factor(), 0, -2, -1).real

    d, below = new.unknown(diagonal), new.unknown(lambda: factor()[..., rows, columns].real)
    if jnp.iscomplexobj(X):
        below = below + 1j * new.unknown(lambda: factor()[..., rows, columns].imag)
    logarithms, D = new.unknown(lambda: jnp.log(diagonal())), _diagonal(d, n, X.dtype)
    _require_blocks(new, X, D.at[..., rows, columns].add(below), D)
    new.require(Exponential(), entries(logarithms, 1, d))
    return jnp.sum(logarithms, -1)


def log_det(X: Any) -> Array:
    """The logarithm of the determinant. It is concave, and −inf unless the matrix is positive definite.

    Example:
        >>> float(log_det(jnp.eye(3))), float(log_det(-jnp.eye(2)))
        (0.0, -inf)
    """
    return _log_det(_matrices("X", X))


def _fraction(X: Array, P: Array) -> tuple[Array, Array]:
    is_outside, root = _root(P)
    half = divide(root, X)
    return is_outside, dot(adjoint(half), half)


def _matrix_frac_value(X: Array, P: Array) -> Array:
    is_outside, fraction = _fraction(X, P)
    return jnp.where(is_outside, jnp.inf, _trace(fraction))


@defines("matrix_frac", _matrix_frac_value, Slope.NONE, Slope.NONE, axes=(2, 2), signs=nonnegative)
def _matrix_frac(new: Form, X: Array, P: Array) -> Array:
    bound = _hermitian(new, lambda: _fraction(X, P)[1], X.shape[-1], X.dtype)
    _require_blocks(new, P, X, bound)
    return _trace(bound)


def matrix_frac(X: Any, P: Any) -> Array:
    """The trace of XᴴP⁻¹X, for a vector or a matrix `X`. It is convex, and +inf unless `P` is positive definite."""
    X, P = as_array("X", X, allow_complex=True), _matrices("P", P)
    X, dtype = X[:, None] if X.ndim == 1 else X, jnp.result_type(X, P)
    if X.shape[-2:-1] != P.shape[-1:]:
        raise ValueError(f"X: got shape {X.shape}, expected as many rows as P has, {P.shape[-1]}")
    return _matrix_frac(X.astype(dtype), P.astype(dtype))


def _eigenvalues(X: Array) -> Array:
    return PSD().eigenvalues(PSD().symmetrize(X))


@defines("max_eigenvalue", lambda X: _eigenvalues(X)[..., -1], Slope.NONE, axes=(2,))
def _max_eigenvalue(new: Form, X: Array) -> Array:
    t = new.bound()
    new.require(PSD(), _diagonal(t[..., None], X.shape[-1], X.dtype) - X)
    return t


@defines("min_eigenvalue", lambda X: _eigenvalues(X)[..., 0], Slope.NONE, axes=(2,), curvature=-1)
def _min_eigenvalue(new: Form, X: Array) -> Array:
    t = new.bound()
    new.require(PSD(), X - _diagonal(t[..., None], X.shape[-1], X.dtype))
    return t


def max_eigenvalue(X: Any) -> Array:
    """The largest eigenvalue. It is convex."""
    return _max_eigenvalue(_matrices("X", X))


def min_eigenvalue(X: Any) -> Array:
    """The least eigenvalue. It is concave."""
    return _min_eigenvalue(_matrices("X", X))


@defines("spectral_norm", lambda X: jnp.linalg.svdvals(X)[..., 0], Slope.NONE, axes=(2,), signs=nonnegative)
def _spectral_norm(new: Form, X: Array) -> Array:
    t = new.bound()
    top, bottom = (_diagonal(t[..., None], order, X.dtype) for order in X.shape[-2:])
    _require_blocks(new, top, X, bottom)
    return t


@defines("nuclear_norm", lambda X: jnp.linalg.svdvals(X).sum(-1), Slope.NONE, axes=(2,), signs=nonnegative)
def _nuclear_norm(new: Form, X: Array) -> Array:
    def modulus(X: Array) -> Array:
        U, values, _ = jnp.linalg.svd(X, full_matrices=False)
        return PSD().compose(values, U)

    top = _hermitian(new, lambda: modulus(X), X.shape[-2], X.dtype)
    bottom = _hermitian(new, lambda: modulus(adjoint(X)), X.shape[-1], X.dtype)
    _require_blocks(new, top, X, bottom)
    return (_trace(top) + _trace(bottom)) / 2


def spectral_norm(X: Any) -> Array:
    """The largest singular value. It is convex."""
    return _spectral_norm(_matrices("X", X, square=False))


def nuclear_norm(X: Any) -> Array:
    """The sum of the singular values. It is convex."""
    return _nuclear_norm(_matrices("X", X, square=False))
