import jax
import pytest


@pytest.fixture
def jax_as_users_have_it():
    """float32 as the default, which the code under test has to leave as it found it."""
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64
