"""A caller's function as a pytree, so that a call which takes one compiles once for each shape.

The function is traced at every call, which is quick, since what it closes over may have changed. Its arrays and
numbers become leaves, and the operations that are left are compared by their content.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

from jaxcone.backend import jaxprs
from jaxcone.backend.replay import evaluate
from jaxcone.backend.varying import vary_everywhere
from jaxcone.core.pytrees import PyTree, record, static

_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})
"""Parameters that hold a rule for a transformation. Each trace makes them anew, and they do not change a value."""


class Operations:
    """A jaxpr that equals any other with the same content."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._key = jaxpr, content(jaxpr)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Operations) and other._key == self._key


def _value(literal: Any) -> np.ndarray:
    return np.asarray(literal.val, literal.aval.dtype)


def content(value: Any) -> Hashable:
    """A key for a value. What cannot be compared by content equals nothing, and then only compiles again."""
    if jaxprs.is_jaxpr(value):
        jaxpr, constants = jaxprs.Body.of(value)
        made = (*jaxpr.invars, *(var for equation in jaxpr.eqns for var in equation.outvars))
        places = {var: place for place, var in enumerate(made)}

        def names(atoms: Any) -> Hashable:
            return tuple(content(_value(a)) if isinstance(a, Literal) else places[a] for a in atoms)

        steps = tuple((step.primitive, names(step.invars), content(step.params)) for step in jaxpr.eqns)
        return tuple(var.aval for var in made), steps, names(jaxpr.outvars), content(constants)
    if isinstance(value, dict):
        return tuple((name, content(entry)) for name, entry in value.items() if name not in _RULES)
    if isinstance(value, list | tuple):
        return type(value), *map(content, value)
    if isinstance(value, np.ndarray | jax.Array):
        opaque = isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        return object() if opaque else (value.dtype, value.shape, np.asarray(value).tobytes())
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def with_named_literals(body: jaxprs.Body, is_data: Callable[..., bool] = lambda *_: True) -> jaxprs.Body:
    """`body` with a constant in place of each real literal for which `is_data(equation, value)` holds."""
    constants, names = list(body.constants), list(body.jaxpr.invars[: len(body.constants)])

    def named(equation: Any, atom: Any) -> Any:
        is_real = isinstance(atom, Literal) and jnp.issubdtype(_value(atom).dtype, jnp.inexact)
        if not (is_real and is_data(equation, _value(atom))):
            return atom
        constants.append(_value(atom))
        names.append(Var(atom.aval))
        return names[-1]

    equations = [one.replace(invars=[named(one, atom) for atom in one.invars]) for one in body.jaxpr.eqns]
    return jaxprs.Body(body.jaxpr.replace(invars=[*names, *body.arguments], eqns=equations), constants)


@record
class Closure:
    """A function of arguments of fixed types, with no derivative in what it closes over."""

    constants: list[Any]
    operations: Operations = static()
    structure: Any = static()

    @classmethod
    def of(cls, function: Callable[..., PyTree], *kinds: PyTree) -> "Closure":
        """`function`, for arguments with the shapes and dtypes of `kinds`."""
        arguments = jax.tree.map(lambda kind: vary_everywhere(jnp.zeros(kind.shape, kind.dtype)), kinds)
        with jax.default_matmul_precision("highest"):
            traced, shapes = jaxprs.trace(lambda *given: function(*given), *arguments)
        jaxpr, constants = with_named_literals(traced)
        return cls(lax.stop_gradient(constants), Operations(jaxpr), jax.tree.structure(shapes))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.structure.unflatten(evaluate(self.operations.jaxpr, self.constants, *jax.tree.leaves(arguments)))
