import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcone import History, Status
from jaxcone.methods import iterate
from tests.core.halving import Halving


def test_stops_when_done_or_at_the_limit():
    problems, limits = jnp.array([8.0, 8.0, 8.0, 8.0, 0.5, -1.0, jnp.nan]), jnp.array([9, 4, 3, 0, 0, 9, 7])
    run = jax.vmap(lambda problem, limit: iterate(Halving(), problem, max_steps=limit))(problems, limits)
    assert run.steps.tolist() == [4, 4, 3, 0, 0, 0, 7]
    names = ["SOLVED", "SOLVED", "MAX_STEPS", "MAX_STEPS", "SOLVED", "INFEASIBLE", "MAX_STEPS"]
    assert [Status(status).name for status in run.status.tolist()] == names
    np.testing.assert_array_equal(run.state, problems / 2.0**run.steps)
    assert run.history is None
    assert run.status.dtype == run.steps.dtype == jnp.int32


def test_new_data_and_limits_are_not_traced_again():
    traces = []

    @jax.jit
    def steps(problem, limit):
        traces.append(None)
        return iterate(Halving(), problem, max_steps=limit).steps

    assert [int(steps(*pair)) for pair in [(8.0, 9), (100.0, 9), (100.0, 2)]] == [4, 7, 2]
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("history", "steps"),
    [
        (8, [0, 1, 2, 3, 4, 5, -1, -1]),
        (3, [0, 1, 5]),
        (1, [5]),
        (History(5, every=2), [0, 2, 4, 5, -1]),
        (History(3, every=100), [0, 5, -1]),
    ],
)
def test_history_keeps_its_rows_and_always_the_last(history, steps):
    table = iterate(Halving(), jnp.float32(16), max_steps=9, history=history).history
    assert table["step"].tolist() == steps
    sizes = np.array([16 / 2**step if step >= 0 else np.nan for step in steps], np.float32)
    np.testing.assert_array_equal(table["size"], sizes, strict=True)
    np.testing.assert_array_equal(table["pair"], np.stack([sizes, -sizes], 1))


def test_each_instance_has_its_own_history():
    run = jax.vmap(lambda problem: iterate(Halving(), problem, max_steps=9, history=4))(jnp.array([1.0, 4.0]))
    assert run.history["step"].tolist() == [[0, 1, -1, -1], [0, 1, 2, 3]]


@pytest.mark.parametrize("history", [0, -1, 2.5, True, "all"])
def test_a_bad_history_is_refused(history):
    with pytest.raises(ValueError, match=r"history's size: got .*, expected a Python integer, at least 1"):
        iterate(Halving(), 1.0, max_steps=1, history=history)
