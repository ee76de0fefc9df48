"""Where the entries of a matrix or a vector lie while an elimination changes them.

A step writes the entries that it changes to a new array, and leaves the others where they are. So nothing is copied for
its own sake, and values that a batch shares stay shared until a step mixes them with an instance's own.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.hints import stored
from jaxcone.linalg.terms import Lookup, Terms

_MOST_ARRAYS = 2
"""A read gathers from every array that holds some of its entries. After this many, the next step joins them."""


class Read:
    """A table of entries, each at `index` in the array numbered `source`. Where that is −1 the entry is zero."""

    def __init__(self, source: np.ndarray, index: np.ndarray) -> None:
        self.shape, self.index = index.shape, index
        self.lookups = {own: Lookup.of(np.where(source == own, index, -1)) for own in _used(source)}

    def __call__(self, arrays: Sequence[Array]) -> Array:
        parts = [lookup(arrays[own]) for own, lookup in self.lookups.items()]
        return functools.reduce(jnp.add, parts) if parts else jnp.zeros(self.shape, arrays[0].dtype)


def _used(source: np.ndarray) -> list[int]:
    return np.flatnonzero(np.bincount(source.ravel() + 1)[1:]).tolist()


class Subtraction:
    """The next array: the entries `keys`, each less its sum of `terms`."""

    def __init__(self, ledger: "Ledger", keys: np.ndarray, terms: Terms) -> None:
        self._terms, self._reads = terms, [ledger.read(keys[own]) for own in terms.members]
        self.keys = [keys[own] for own in terms.members]

    def __call__(self, arrays: list[Array], *operands: Array, factors: Sequence[np.ndarray] = ()) -> list[Array]:
        """`arrays` with the new one, whose parts are multiplied by any `factors`."""
        parts = [read(arrays) - total for read, total in zip(self._reads, self._terms.parts(*operands), strict=True)]
        if factors:
            parts = [part * factor.astype(part.dtype) for part, factor in zip(parts, factors, strict=True)]
        return [*arrays, stored(jnp.concatenate(parts))]


class Ledger:
    """For each live entry, by a key that is not negative, its array and its place there. It lives on the host."""

    def __init__(self, keys: Sequence[np.ndarray]) -> None:
        """The keys of each array's entries in turn, with −1 for one to ignore."""
        self._count = self._given = len(keys)
        sizes = list(map(len, keys))
        self._set(
            np.concatenate(keys), np.repeat(np.arange(len(keys)), sizes), np.concatenate(list(map(np.arange, sizes)))
        )

    def _set(self, keys: np.ndarray, source: np.ndarray, index: np.ndarray) -> None:
        order = np.argsort(keys, kind="stable")[np.sum(keys < 0) :]
        self.keys, self._source, self._index = keys[order], source[order], index[order]

    def _find(self, keys: np.ndarray) -> np.ndarray:
        """The place of each key among the live ones, or −1."""
        found = np.searchsorted(self.keys, keys)
        return np.where((keys >= 0) & (np.append(self.keys, -1)[found] == keys), found, -1)

    def read(self, keys: np.ndarray) -> Read:
        """The entries with these keys."""
        found = self._find(keys)
        return Read(np.append(self._source, -1)[found], np.append(self._index, -1)[found])

    def subtract(self, stay: np.ndarray, keys: np.ndarray, *sources: np.ndarray) -> Subtraction:
        """Keep only the entries that `stay`, and take from that of `keys[k]` term k, which `sources` define."""
        self.keys, self._source, self._index = self.keys[stay], self._source[stay], self._index[stay]
        changed, targets = np.unique(keys, return_inverse=True)
        others = np.ones(len(self.keys) + 1, bool)
        others[self._find(changed)] = False
        others = others[:-1]
        written = others & (self._source >= self._given)
        if len(_used(self._source[written])) >= _MOST_ARRAYS:
            changed, others = np.append(changed, self.keys[written]), others & ~written
        terms = Terms(len(changed), targets, *sources)
        subtraction, source = Subtraction(self, changed, terms), np.full(len(changed), self._count)
        old = self.keys[others], self._source[others], self._index[others]
        self._set(*map(np.append, old, (changed, source, terms.position)))
        self._count += 1
        return subtraction
