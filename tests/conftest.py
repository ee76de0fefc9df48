"""Tests run in float64 with strict rank promotion, on four CPU devices, and compiled as users compile."""

import gc
import logging
import os
from pathlib import Path

# The threads of OpenBLAS spin while they wait for one another, which takes minutes when every core runs a test.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

# Tracing makes millions of small objects, which the collector would keep walking over. It runs after each module.
gc.disable()

jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data():
    """The folder of public problems: `$JAXCONE_DATA`, or `shared/data` beside the checkout."""
    folder = Path(os.environ.get("JAXCONE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public problem files are absent: set JAXCONE_DATA to their folder")
    return folder


@pytest.fixture(autouse=True, scope="session")
def _own_cache_folder(tmp_path_factory):
    """The command must not fill the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def _no_fault_of_the_native_back_end(caplog):
    """A fault of its own makes it fall back on XLA with a warning, which would otherwise pass unseen."""
    yield
    records = [record for record in caplog.get_records("call") if record.name == "jaxcone.backend"]
    assert not [record for record in records if record.levelno >= logging.WARNING]


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()
    gc.collect()
    gc.freeze()
