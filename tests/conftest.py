"""Tests run in float64 with strict rank promotion, on four CPU devices. Data bring float32."""

import gc
import logging
import os
import re
from pathlib import Path

import jax
import pytest

# Compiling is nearly all of the suite's time, and these settings make it four times faster. JAXCONE_OPTIMIZE=1 tests
# the code as users compile it. XLA aborts on a flag that it does not know, hence the version.
if not os.environ.get("JAXCONE_OPTIMIZE"):
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version__.startswith("0.10."):
        flags = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags

# Tracing makes millions of small objects, which the collector would keep walking over.
gc.set_threshold(100_000, 20, 20)

jax.config.update("jax_traceback_in_locations_limit", 0)  # Only a profiler reads them.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the tests that tests/thorough.txt lists")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the listed tests, and leave them out unless the command line chooses files or marks of its own."""
    lines = Path(__file__).with_name("thorough.txt").read_text().splitlines()
    listed = re.compile("|".join(re.escape(line).replace(r"\*", ".*") for line in lines if not line.startswith("#")))
    slow = {item for item in items if listed.match(item.nodeid.removeprefix("tests/"))}
    for item in slow:
        item.add_marker("thorough")
    if not (config.getoption("thorough") or config.option.markexpr or any(".py" in name for name in config.args)):
        config.hook.pytest_deselected(items=list(slow))
        items[:] = [item for item in items if item not in slow]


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
