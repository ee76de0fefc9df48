import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """These programs are long and their data tiny, so optimising them costs more than it saves."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
