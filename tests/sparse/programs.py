"""Programs with random patterns and a planted answer, as dense arrays and as sparse matrices."""

import dataclasses

import numpy as np

import jaxcone as jc

CONES = {
    "eq": (jc.Zero(), (4,)),
    "lin": (jc.Nonnegative(), (3, 4)),
    "soc": (jc.SecondOrder(), (3, 3)),
    "long": (jc.SecondOrder(), (2, 9)),
    "pair": (jc.PSD(), (2, 2, 2)),
    "psd": (jc.PSD(), (2, 4, 4)),
    "herm": (jc.PSD(), (3, 3)),
}


def _hermitian(key, array, first):
    if not isinstance(CONES[key][0], jc.PSD):
        return array
    return (array + np.conj(array.swapaxes(first, first + 1))) / 2


def _normal(rng, key, *more):
    shape = CONES[key][1]
    array = rng.normal(size=shape + more) + (1j * rng.normal(size=shape + more) if key == "herm" else 0)
    return _hermitian(key, array, len(shape) - 2)


def _pair(rng, key):
    """A strictly complementary s and y. The first cone of a stack is slack, for its first row is empty."""
    shape, kind = CONES[key][1], type(CONES[key][0])
    if key == "eq":
        return np.zeros(shape), rng.normal(size=shape)
    if key == "lin":
        sizes, tight = rng.uniform(0.5, 2, shape), np.arange(12).reshape(shape) % 4 == 1
        return sizes * ~tight, sizes * tight
    if kind is jc.SecondOrder:
        ray = rng.normal(size=shape)
        ray[:, 0] = np.linalg.norm(ray[:, 1:], axis=1)
        s, y = ray / ray[:, :1], ray / ray[:, :1] * np.where(np.arange(shape[1]) == 0, 1, -1)
        s[0, 0], y[0] = 2, 0
        return s, y
    frame, tight = np.linalg.eigh(_normal(rng, key))[1], np.arange(shape[-1]) == 1
    return [(frame * rng.uniform(0.5, 2, shape[-1]) * own) @ frame.conj().mT for own in (~tight, tight)]


class Family:
    """One random pattern, in which an inequality and the last unknown have no entry of A."""

    def __init__(self, seed, keys, n=24, density=0.2, redundant=False):
        rng, self.n = np.random.default_rng(seed), n
        self.masks = {}
        for key in keys:
            shape = CONES[key][1]
            mask = _hermitian(key, 1.0 * (rng.random((*shape, n)) < density), len(shape) - 2) > 0
            rows = mask.reshape(-1, n)
            if key in ("eq", "lin"):
                rows[np.arange(len(rows)), rng.permutation(n - 1)[: len(rows)]] = True
            rows[:, -1], rows[0] = False, rows[0] & (key != "lin")
            self.masks[key] = rows.reshape(mask.shape)
        self.redundant = redundant
        if redundant:
            self.masks["eq"][3] = self.masks["eq"][0] | self.masks["eq"][1]
        self.root = (rng.random((n, n)) < 1 / n) | np.eye(n, dtype=bool)
        self.curved = self.root @ self.root.T

    def planted(self, seed, curvature=1.0):
        """A dense program, and its x."""
        rng, n = np.random.default_rng(seed), self.n
        A = {key: _normal(rng, key, n) * mask for key, mask in self.masks.items()}
        if self.redundant:
            A["eq"][3] = A["eq"][0] - 2 * A["eq"][1]
        pairs, x, root = {key: _pair(rng, key) for key in A}, rng.normal(size=n), rng.normal(size=(n, n)) * self.root
        P = curvature * (root @ root.T / 2 + np.eye(n) / 2)
        c = -P @ x - sum(np.tensordot(np.conj(y), A[key], y.ndim).real for key, (_, y) in pairs.items())
        b = {key: A[key] @ x + s for key, (s, _) in pairs.items()}
        return jc.Program(c, A, b, {key: CONES[key][0] for key in A}, P), x

    def sparse(self, program):
        """The entries in the pattern of a dense program, of a batch, or of a gradient."""
        A = {key: jc.Sparse(mask.reshape(-1, self.n), program.A[key][..., mask]) for key, mask in self.masks.items()}
        return dataclasses.replace(program, A=A, P=jc.Sparse(self.curved, program.P[..., self.curved]))
