import jax
import pytest
from jax.sharding import AxisType


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto], ids=["Explicit", "Auto"])
def mesh(request):
    """Two devices along the axis "i", set as the context's mesh."""
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (request.param,))):
        yield jax.sharding.get_mesh()
