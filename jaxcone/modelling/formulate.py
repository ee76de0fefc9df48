"""`formulate`: the cone program of an objective and constraints that are JAX functions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.backend.relaid import batchable
from jaxcone.conic.chordal.patterns import Patterns, patterns_of
from jaxcone.conic.program import Program
from jaxcone.core.closures import Closure
from jaxcone.core.inputs import expect_flag
from jaxcone.core.numerics import dot
from jaxcone.core.pytrees import PyTree, record, static
from jaxcone.linalg.sparse import Sparse, suits_sparse
from jaxcone.linalg.terms import take
from jaxcone.linalg.whitening import whitening
from jaxcone.modelling.convex.epigraphs import Epigraphs
from jaxcone.modelling.model import Constraints, Model, Objective, Outline
from jaxcone.modelling.squares import squared_rows
from jaxcone.modelling.traced import Traced


def formulate(
    objective: Objective,
    constraints: Constraints = None,
    *,
    like: PyTree,
    maximize: bool = False,
    sparse: bool | None = None,
) -> Program:
    """The program of the model that `minimize` takes, or `maximize` if that is set.

    Its unknown is the leaves of `like` in turn, each in row-major order, as `ravel_pytree` lists them. Its cone, `A`
    and `b` have the structure of the constraints. If the model has convex functions, the unknowns of their cone forms
    come last, and that structure is under the key `"constraints"`, beside a list of `"epigraphs"`.

    Args:
        objective, constraints, like: as for `minimize`.
        maximize: whether the objective is to be maximised.
        sparse: whether `P` and the leaves of `A` are `Sparse`. By default they are unless they are small or full.
    """
    expect_flag("maximize", maximize)
    if sparse is not None:
        expect_flag("sparse", sparse)
    return formulation(Model.of(objective, constraints, like, maximize), sparse, whiten=False).program


@record
class Formulation:
    """A model's program, and what it takes to go between their solutions.

    Attributes:
        epigraphs: None unless the model has convex functions. The next three fields serve those.
        fault: nonzero if traced data break a rule of convexity, in which case the program's offset is NaN.
        basis: the matrix that multiplies the program's unknowns into the model's, if there is one.
        objective: a quadratic objective as it was written. The program's ‖Fx‖² − 2gᵀFx + ‖g‖² cancels digits.
        patterns: those of the constant terms of large semidefinite constraints.
    """

    program: Program
    outline: Outline = static()
    epigraphs: Epigraphs | None = static()
    constants: Any
    rates: Any
    fault: Array | None
    basis: Array | None
    objective: Closure | None
    patterns: Patterns = static()


@batchable
def formulation(model: Model, sparse: bool | None, *, whiten: bool) -> Formulation:
    """The program of a model. To `whiten` is to take unknowns in which a sum of squares keeps its digits."""
    outline, zero = model.outline, model.outline.zero
    cost, limits = Traced(model.objective, zero), Traced(model.constraints, zero)
    structure, epigraphs, constants, fault = outline.constraints, None, None, None
    if cost.leaves[0].degree > 2 or any(leaf.degree > 1 for leaf in limits.leaves[: outline.expressions]):
        epigraphs, constants = Epigraphs(model), (model.objective.constants, model.constraints.constants)
        (fault, in_use), zero = epigraphs.checked(constants), jnp.zeros_like(zero, shape=epigraphs.size)
        cost, _ = Traced.of(functools.partial(epigraphs.objective, constants), zero)
        limits, structure = Traced.of(functools.partial(epigraphs.constraints, constants, in_use), zero)
    count = structure.children()[0].num_leaves
    cost.expect_degree(0, "objective", 2)
    for place, (path, _) in enumerate(jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))):
        name = f"constraints{jax.tree_util.keystr(path[2 if epigraphs else 1 :])}"
        limits.expect_degree(place, name, int(place < count))

    (b, cone, *rates), (offset,) = structure.unflatten(limits(zero)), cost(zero)
    offset = offset if fault is None else offset + jnp.where(fault == 0, 0, jnp.nan).astype(offset.dtype)
    P: Any = cost.hessian(0)
    c, n, basis = cost.gradient(0), len(zero), None
    A: list[Any] = [limits.coefficients(place) for place in range(count)]
    if sparse is None:
        entries = sum(len(matrix.pattern) for matrix in (P, *A) if matrix is not None)
        sparse = suits_sparse(sum(matrix.shape[0] for matrix in A), n, entries)
    if not sparse:
        A = [_dense(matrix).reshape(*leaf.shape, n) for matrix, leaf in zip(A, jax.tree.leaves(b), strict=True)]
        is_coupled = P is not None and np.any(P.pattern.rows != P.pattern.columns)
        if whiten and is_coupled and (G := squared_rows(cost.body, zero)) is not None:
            basis = whitening(G)
            P, c = dot(basis.T, cost.hessian_times(0, basis)), dot(c, basis)
            A = [dot(matrix, basis.astype(matrix.dtype)) for matrix in A]
        elif P is not None:
            P = _dense(P)
    program = Program(c, jax.tree.unflatten(jax.tree.structure(b), A), b, cone, P, offset, outline.maximize)
    objective = None if P is None else cost.closure()
    rates, patterns = rates[0] if epigraphs else None, patterns_of(program, limits.support)
    return Formulation(program, outline, epigraphs, constants, rates, fault, basis, objective, patterns)


def _dense(matrix: Sparse) -> Array:
    """The matrix as an array, by a gather, which is faster in a batch than the scatter of `todense`."""
    places = np.full(matrix.shape, len(matrix.pattern), np.int32)
    places[matrix.pattern.rows, matrix.pattern.columns] = np.arange(len(matrix.pattern))
    return take(jnp.pad(matrix.values, (0, 1)), places)
