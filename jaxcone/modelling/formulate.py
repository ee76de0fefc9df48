"""`minimize`, `maximize` and `formulate`: programs whose objective and constraints are JAX functions."""

import dataclasses
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.conic.program import Program
from jaxcone.conic.solve import Solution, solve
from jaxcone.core.inputs import as_array, describe, expect_flag, working_dtype
from jaxcone.core.pytrees import PyTree
from jaxcone.linalg.sparse import Sparse, suits_sparse
from jaxcone.linalg.terms import take
from jaxcone.modelling.constraints import Constraint
from jaxcone.modelling.traced import Traced

Objective = Callable[[PyTree], Any]
Constraints = Callable[[PyTree], PyTree] | None


class Unknown:
    """A pytree shaped as `like`, as one vector: its leaves in turn, each in row-major order."""

    def __init__(self, like: PyTree) -> None:
        found, self._structure = jax.tree.flatten_with_path(like)
        self._shapes = [_shape(f"like{jax.tree_util.keystr(path)}", leaf) for path, leaf in found]
        self._ends = np.cumsum([0, *map(math.prod, self._shapes)])
        if not self._ends[-1]:
            raise ValueError("like: got no entries, expected arrays in the shapes of the unknown")
        self.zero = jnp.zeros(self._ends[-1], working_dtype([like]))

    def shaped(self, x: Array) -> PyTree:
        """The pytree with these entries."""
        spans = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return jax.tree.unflatten(self._structure, [x[first:last].reshape(shape) for first, last, shape in spans])

    def flat(self, name: str, tree: PyTree) -> Array:
        """The vector of a pytree that is shaped as `like`."""
        leaves, structure = jax.tree.flatten(tree)
        if structure != self._structure or list(map(np.shape, leaves)) != self._shapes:  # type: ignore[operator]
            got, expected = (jax.tree.map(np.shape, one) for one in (tree, self.shaped(self.zero)))
            raise ValueError(f"{name}: got the shapes {got}, expected those of like, {expected}")
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])


def minimize(objective: Objective, constraints: Constraints = None, *, like: PyTree, **options: Any) -> Solution:
    """Minimise `objective(z)` subject to `constraints(z)`, over pytrees z shaped as `like`.

    Both functions may close over anything, and the result is differentiable in it. Its `x` is shaped as `like`, and its
    `y` and `s` have the structure of the constraints.

    Args:
        objective: gives a scalar that is at most quadratic in z. One that is not convex ends as `INVALID_INPUT`.
        constraints: gives any pytree of `equal`, `at_most`, `at_least`, `norm_at_most` and `within`, each affine in z.
        like: real arrays, of which only the shapes and the precision count.
        options: the keywords of `solve`. A `start` is an earlier result of this call.

    Raises:
        ValueError: while tracing, with the constraint and the operation that is not affine or quadratic.
    """
    return _optimize(objective, constraints, like, False, options)


def maximize(objective: Objective, constraints: Constraints = None, *, like: PyTree, **options: Any) -> Solution:
    """Maximise a concave `objective(z)` subject to `constraints(z)`. The arguments are those of `minimize`."""
    return _optimize(objective, constraints, like, True, options)


def _optimize(objective: Objective, constraints: Constraints, like: PyTree, maximize: bool, options: Any) -> Solution:
    program, unknown = formulate(objective, constraints, like=like, maximize=maximize), Unknown(like)
    start = options.get("start")
    if all(hasattr(start, field) for field in "xsy"):
        options["start"] = SimpleNamespace(x=unknown.flat("start.x", start.x), s=start.s, y=start.y)
    found = solve(program, **options)
    return dataclasses.replace(found, x=unknown.shaped(found.x))


def formulate(
    objective: Objective,
    constraints: Constraints = None,
    *,
    like: PyTree,
    maximize: bool = False,
    sparse: bool | None = None,
) -> Program:
    """The program that `minimize` solves, or `maximize` if that is set.

    Its unknown is the leaves of `like` in turn, each in row-major order, as `ravel_pytree` lists them. Its cone, `A`
    and `b` have the structure of the constraints.

    Args:
        objective, constraints, like: as for `minimize`.
        maximize: whether the objective is to be maximised.
        sparse: whether `P` and the leaves of `A` are `Sparse`. By default they are unless they are small or full.
    """
    expect_flag("maximize", maximize)
    if sparse is not None:
        expect_flag("sparse", sparse)
    for name, function in (("objective", objective), ("constraints", constraints)):
        if not (callable(function) or (function is None and name == "constraints")):
            raise TypeError(f"{name}: got {describe(function)}, expected a function of the unknown")
    unknown = Unknown(like)
    zero, n = unknown.zero, len(unknown.zero)

    cost = Traced(lambda x: _checked_objective(objective(unknown.shaped(x)), zero.dtype), zero)
    cost.expect_degree(0, "objective", 2)
    P, c = cost.hessian(0), jax.grad(lambda x: cost(x)[0])(zero)

    limits = Traced(lambda x: _expressions_and_cones(constraints and constraints(unknown.shaped(x))), zero)
    (b, cone), count = limits.at_zero, len(jax.tree.leaves(limits.at_zero[0]))
    for place, (path, _) in enumerate(jax.tree.leaves_with_path(limits.at_zero)):
        limits.expect_degree(place, f"constraints{jax.tree_util.keystr(path[1:])}", int(place < count))
    A: list[Any] = [jax.tree.map(jnp.negative, limits.jacobian(place)) for place in range(count)]

    if sparse is None:
        entries = sum(len(matrix.pattern) for matrix in (P, *A) if matrix is not None)
        sparse = suits_sparse(sum(matrix.shape[0] for matrix in A), n, entries)
    if not sparse:
        A = [_dense(matrix).reshape(*leaf.shape, n) for matrix, leaf in zip(A, jax.tree.leaves(b), strict=True)]
    leaves = jax.tree.unflatten(jax.tree.structure(b), A)
    return Program(c, leaves, b, cone, P if sparse or P is None else _dense(P), cost.at_zero, maximize)


def _shape(name: str, leaf: Any) -> tuple[int, ...]:
    return (leaf if isinstance(leaf, jax.ShapeDtypeStruct) else as_array(name, leaf)).shape


def _dense(matrix: Sparse) -> Array:
    """The matrix as an array, by a gather, which is faster in a batch than the scatter of `todense`."""
    places = np.full(matrix.shape, len(matrix.pattern), np.int32)
    places[matrix.pattern.rows, matrix.pattern.columns] = np.arange(len(matrix.pattern))
    return take(jnp.pad(matrix.values, (0, 1)), places)


def _checked_objective(value: Any, dtype: Any) -> Array:
    value = as_array("objective", value)
    if value.shape:
        raise ValueError(f"objective: got shape {value.shape}, expected a scalar")
    return value if jnp.issubdtype(value.dtype, jnp.floating) and not value.weak_type else value.astype(dtype)  # type: ignore[attr-defined]


def _expressions_and_cones(constraints: PyTree) -> tuple[PyTree, PyTree]:
    found, structure = jax.tree.flatten_with_path(constraints, is_leaf=lambda node: isinstance(node, Constraint))
    for path, leaf in found:
        if not isinstance(leaf, Constraint):
            raise TypeError(
                f"constraints{jax.tree_util.keystr(path)}: got {describe(leaf)}, expected the result of jc.equal, "
                "jc.at_most, jc.at_least, jc.norm_at_most or jc.within"
            )
    expressions, cones = ([getattr(leaf, field) for _, leaf in found] for field in ("expression", "cone"))
    return jax.tree.unflatten(structure, expressions), jax.tree.unflatten(structure, cones)
