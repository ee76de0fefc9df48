import jax
import jax.numpy as jnp
import pytest

from jaxcone import SolveError, Status
from jaxcone.core.pytrees import record
from jaxcone.core.result import Result


@record
class First(Result):
    x: jax.Array


@record
class Second(Result):
    x: jax.Array


def result(status, kind=First):
    return kind(jnp.asarray(status, jnp.int32), jnp.int32(3), None, jnp.array([1.5, 2.0]))


def test_only_solved_is_ok():
    assert result(list(Status)).ok.tolist() == [status is Status.SOLVED for status in Status]
    assert 0 not in list(Status)
    result([Status.SOLVED] * 2).raise_if_failed()


@pytest.mark.parametrize("status", [status for status in Status if status is not Status.SOLVED])
def test_every_failure_has_advice(status):
    with pytest.raises(SolveError, match=rf"^{status.name}: \w+ \w+"):
        result(status).raise_if_failed()


def test_a_failure_names_its_instances():
    with pytest.raises(SolveError, match=r"(?s)INFEASIBLE in 1 of 4 instances \(\(0, 1\)\).*MAX_STEPS in 2 of 4"):
        result([[1, 2], [5, 5]]).raise_if_failed()
    with pytest.raises(SolveError, match=r"in 20 of 20 instances \(0, 1, 2, 3, 4, 5, 6, 7, \.\.\.\)"):
        result([4] * 20).raise_if_failed()


def test_a_traced_status_cannot_raise():
    with pytest.raises(TypeError, match="needs a concrete status"):
        jax.jit(Result.raise_if_failed)(result(1))


def test_prints_readably_whatever_its_leaves():
    assert repr(result(1)) == "First(\n  status=SOLVED,\n  steps=3,\n  x=[1.5, 2. ],\n)"
    assert "status=[2 SOLVED, 1 INFEASIBLE]" in repr(result([1, 2, 1]))
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: result(1)))


def test_results_with_equal_fields_are_different_pytrees():
    assert jax.tree.structure(result(1)) != jax.tree.structure(result(1, Second))
    identity = jax.jit(lambda result: result)
    assert [type(identity(result(1, kind))) for kind in (First, Second)] == [First, Second]
