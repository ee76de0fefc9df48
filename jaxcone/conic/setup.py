"""`setup`: one P and A, for many solves."""

import dataclasses
from typing import Any

import jax

from jaxcone.backend.batching import per_instance
from jaxcone.conic.choice import admitted, first_method, shapes_of
from jaxcone.conic.chordal.patterns import graphs_of
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.program import Program
from jaxcone.conic.run import DEFAULT, Request, cached_factors, checked_method, checked_start, solved
from jaxcone.conic.solution import Solution
from jaxcone.conic.standard_form import with_vectors
from jaxcone.core.inputs import as_step_limit, as_tolerance
from jaxcone.core.pytrees import PyTree, record


@record
class Setup:
    """A program with the work on its `P` and `A` done. It is a pytree, so it may be passed into `jit` and `scan`.

    Attributes:
        program: the program as it was set up, with JAX arrays for leaves. For `PDHG` its matrices are in a form of
            that method's own.
    """

    program: Program
    _request: Request

    def solve(self, *, c: Any = None, b: PyTree = None, offset: Any = None, start: Any = None) -> Solution:
        """Solve with these vectors, as `jaxcone.solve` would. What is left out stays as in the program.

        The result is differentiable in them, and in the program that was given to `setup`.
        """
        program = with_vectors(self.program, c, b, offset)
        return solved(program, self._request._replace(start=checked_start(program, start)))


def setup(program: Program, *, method: ConicMethod | None = None, tol: Any = None, max_steps: Any = None) -> Setup:
    """Check, scale and factor the matrices of `program` once, for a loop in which only `c` and `b` change.

    The keywords are those of `solve`. An interior point has new factors at every step, so with it little is saved.
    """
    checked_method("setup", method)
    given, (program, method) = program, admitted(program, method)
    first = first_method(shapes_of(program), None) if method is None else None
    limit = as_step_limit(max_steps, (method or DEFAULT).default_max_steps)
    graphs = graphs_of(program, given.b) if method is None else None
    request = Request(method, as_tolerance(tol, program.c.dtype), limit, first=first, graphs=graphs)
    return Setup(program, request._replace(cached=_cached(program, first or method)))


@jax.jit
def _cached(program: Program, method: ConicMethod | None) -> Any:
    # With zeros for the vectors, a batch over them alone does this once.
    c, b, offset = jax.tree.map(
        lambda leaf: jax.numpy.zeros(leaf.shape, leaf.dtype), (program.c, program.b, program.offset)
    )
    return per_instance(cached_factors, dataclasses.replace(program, c=c, b=b, offset=offset), method)
