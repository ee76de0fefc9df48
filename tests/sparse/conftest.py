import pytest

from tests.sparse.programs import always_sparse


@pytest.fixture(scope="module")
def sparse_solver():
    with always_sparse():
        yield
