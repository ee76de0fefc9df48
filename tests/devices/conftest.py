import contextlib

import jax
import pytest
from jax.sharding import AxisType

# Too late if a backend has started, which is why the suite's own conftest asks for the same.
with contextlib.suppress(RuntimeError):
    jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto], ids=["Explicit", "Auto"])
def mesh(request):
    """Two devices along the axis "i", set as the context's mesh."""
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (request.param,))):
        yield jax.sharding.get_mesh()
