import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _compile_quickly():
    """These problems are tiny, and nearly all of their time would go to the compiler's optimisations."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
