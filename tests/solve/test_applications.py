"""The application workloads, at a small size, against Clarabel."""

import jax
import numpy as np
import pytest

from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.peers import clarabel_runner
from experiments.benchmarks.reliability import INTERIOR


@pytest.mark.parametrize("name", APPLICATIONS)
def test_they_reach_a_peer_s_values(name):
    batch = APPLICATIONS[name](np.random.default_rng(0), size=2)
    program, axes = batch.program()
    result, (x, solved) = jax.jit(jax.vmap(INTERIOR, (axes,)))(program), clarabel_runner(batch)()
    assert result.ok.all() and solved.all()
    np.testing.assert_allclose(result.value, batch.objective(x), rtol=1e-6, atol=1e-6)
