"""Tests run in float64 with strict rank promotion, on the CPU. float32 is tested by passing float32 arrays."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """The folder of public problems: `$JAXCONE_DATA`, or `shared/data` beside the checkout."""
    folder = Path(os.environ.get("JAXCONE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public problem files are absent: set JAXCONE_DATA to their folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()
