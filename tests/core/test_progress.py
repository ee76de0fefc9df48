import io

import jax
import jax.numpy as jnp
import pytest

import jaxcone as jc
from jaxcone.backend.batching import per_instance
from jaxcone.backend.display import Line
from jaxcone.backend.progress import reporting_to
from jaxcone.methods import iterate
from tests.common import Terminal, lower_as_for_an_accelerator
from tests.core.halving import Halving


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


class Nested(Halving):
    def step(self, problem, state):
        return state / 2 + 0 * iterate(Halving(), 8.0, max_steps=9).state


def steps(problem, method=Halving()):  # noqa: B008
    return per_instance(lambda problem: iterate(method, problem, max_steps=4096).steps, problem)


def reports(call, *arguments):
    """Every report of a call, including those that a line would have no time to draw."""
    texts = []
    with reporting_to(texts.append):
        call(*arguments)
    return texts


def test_reaches_a_compiled_function_and_leaves_nothing_behind():
    call, file = jax.jit(steps), io.StringIO()
    before = call.lower(8.0).as_text()
    assert call(8.0) == 4
    with jc.progress(file=file):
        assert call(8.0) == 4
        with jc.progress(False):
            assert call.lower(8.0).as_text() == before
    call(100.0).block_until_ready()
    assert file.getvalue().endswith("Halving step 4  size 0.5\n")
    assert "\r" not in file.getvalue()
    assert call.lower(8.0).as_text() == before
    assert "callback" not in before


def test_only_the_outer_method_reports():
    assert reports(steps, 2.0, Nested()) == ["Nested step 1  size 1", "Nested step 2  size 0.5"]


def test_reports_thin_out():
    shown = reports(steps, jnp.inf)
    assert len(shown) == 64 + 32 * 6
    assert shown[-1] == "Halving step 4,096  size inf"


def test_a_loop_over_a_batch_counts_instances():
    shown = reports(jax.vmap(steps), jnp.full(1005, 8.0))
    assert len(shown) <= 100
    assert shown[-1] == "[####################] 1,005/1,005 instances"


def test_a_batch_in_lockstep_reports_once_a_step(monkeypatch):
    lower_as_for_an_accelerator(monkeypatch)
    shown = reports(jax.vmap(steps), jnp.array([1.0, 2.0, 2.0, 4.0]))
    assert [text.split("] ")[1] for text in shown] == [
        f"{done}/4 instances  Halving step {step}" for done, step in [(1, 1), (3, 2), (4, 3)]
    ]


def test_a_public_call_and_its_gradient_are_unchanged():
    points, file = jnp.array([[0.0, 0.0], [2.0, 0.0], [1.0, 0.5]]), Terminal()
    with jc.progress(file=file):
        slope = jax.jit(jax.grad(lambda points: jc.enclosing_ball(points).radius))(points)
    assert jnp.allclose(slope, jnp.array([[-0.5, 0], [0.5, 0], [0, 0]]))
    assert "step" in file.getvalue()


@pytest.mark.parametrize("kind", [Terminal, Notebook])
def test_a_screen_gets_one_line(kind):
    line = Line(file := kind())
    line.show("a long text")
    line.show("short")
    line.close()
    _, first, second = file.getvalue().split("\r")
    assert first.endswith("a long text")
    assert second.endswith("short      \n")


def test_a_stream_in_place_of_the_switch_is_refused():
    with pytest.raises(TypeError, match="a stream goes in file="), jc.progress(io.StringIO()):
        pass
