"""The application workloads, as the benchmark runs them but in a small batch, against Clarabel."""

import jax
import numpy as np
import pytest

import jaxcone as jc
from experiments.benchmarks.application_workloads import APPLICATIONS
from experiments.benchmarks.applications import DENSE
from experiments.benchmarks.peers import clarabel_runner


@pytest.mark.parametrize("name", APPLICATIONS)
def test_they_reach_a_peer_s_values(name):
    batch = APPLICATIONS[name](np.random.default_rng(0), size=19)
    program, axes = batch.program(dense=name in DENSE)
    with jc.backend("native"):
        result = jax.jit(jax.vmap(jc.solve, (axes,)))(program)
    x, solved = clarabel_runner(batch)()
    assert result.ok.all() and solved.all()
    np.testing.assert_allclose(result.value, batch.objective(x), rtol=1e-6, atol=1e-6)
