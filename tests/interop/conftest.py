import jax
import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture
def jax_as_users_have_it():
    """float32 as the default, which the code under test has to leave as it found it."""
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """The threads of OpenBLAS spin while they wait for one another, which takes minutes if the cores are busy."""
    with threadpool_limits(1):
        yield
