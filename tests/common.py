"""Small helpers for tests of every area."""

import contextlib
import io
import logging

import jax
import numpy as np

from jaxcone.backend import batching


def stack(instances):
    """Equal pytrees as one batch, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *instances)


def pick(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def each(batch):
    """The instances of a batched pytree, in NumPy."""
    batch = jax.tree.map(np.asarray, batch)
    return [pick(batch, index) for index in range(len(jax.tree.leaves(batch)[0]))]


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def lower_as_for_an_accelerator(monkeypatch):
    """From now on the CPU runs a batch as a GPU would."""
    lowered = batching._Solve.lowered
    monkeypatch.setattr(batching._Solve, "lowered", lambda solve, *_: lowered(solve, "accelerator", "a test"))


@contextlib.contextmanager
def no_compiling(caplog):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


class Terminal(io.StringIO):
    def isatty(self):
        return True
