"""Elements with chosen eigenvalues, spectral functions in plain NumPy, and a quick way to compile a large check."""

import functools

import jax
import numpy as np

import jaxcone as jc
from jaxcone.backend.batching import per_instance

ROOT2 = np.sqrt(2)


def as_in_a_solve(function):
    """`jit(function)` by the back end that runs the cones inside a solve, which compiles real code sooner than XLA."""
    return jax.jit(functools.partial(per_instance, function))


def adjoint(x):
    return np.conj(np.swapaxes(x, -1, -2))


def normal(rng, shape, dtype=float):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def hermitian(rng, shape, dtype=float):
    x = normal(rng, shape, dtype)
    return (x + adjoint(x)) / 2


def matrices(rng, spectra, dtype=float):
    """Matrices with these rows of eigenvalues, in random frames."""
    spectra = np.asarray(spectra, float)
    frame = np.linalg.qr(normal(rng, (*spectra.shape, spectra.shape[-1]), dtype))[0]
    x = (frame * spectra[..., None, :]) @ adjoint(frame)
    return (x + adjoint(x)) / 2


def vectors(rng, spectra, size=4):
    """Second-order elements with these pairs of eigenvalues."""
    spectra = np.asarray(spectra, float)
    direction = rng.normal(size=(*spectra.shape[:-1], size - 1))
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    low, high = spectra[..., :1], spectra[..., 1:]
    return np.concatenate([high + low, (high - low) * direction], -1) / ROOT2


def decompose(cone, x):
    """The eigenvalues of one leaf, and the function that puts new ones in their place."""
    if cone == jc.PSD():
        values, frame = np.linalg.eigh((x + adjoint(x)) / 2)
        return values, lambda new: (frame * new[..., None, :]) @ adjoint(frame)
    if cone == jc.SecondOrder():
        radius = np.linalg.norm(x[..., 1:], axis=-1, keepdims=True)
        direction = x[..., 1:] / np.where(radius > 0, radius, 1)
        values = np.concatenate([x[..., :1] - radius, x[..., :1] + radius], -1) / ROOT2
        return values, lambda new: np.concatenate([new.sum(-1, keepdims=True), np.diff(new) * direction], -1) / ROOT2
    if cone == jc.Zero():
        return np.zeros((*x.shape, 0)), lambda new: np.zeros_like(x)
    return x, lambda new: new


def map_spectrum(cone, x, function):
    """Apply `function` to the vector of all eigenvalues of a dict of leaves."""
    parts = {name: decompose(cone[name], x[name]) for name in cone}
    mapped = function(np.concatenate([values.ravel() for values, _ in parts.values()]))
    pieces = np.split(mapped, np.cumsum([values.size for values, _ in parts.values()])[:-1])
    return {
        name: compose(piece.reshape(values.shape))
        for (name, (values, compose)), piece in zip(parts.items(), pieces, strict=True)
    }


def simplex(values):
    """Projection onto the simplex, by sorting."""
    values = values - values.max()
    return np.maximum(values - np.max((np.cumsum(np.sort(values)[::-1]) - 1) / np.arange(1, values.size + 1)), 0)


SPECTRAL = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "inverse": np.reciprocal,
    "project": lambda values: np.maximum(values, 0),
    "softmax": lambda values: np.exp(values - values.max()) / np.exp(values - values.max()).sum(),
    "project_trace_one": simplex,
}
