"""Which method the default tries first. `docs/methods.md` has the model."""

import math

import jax

from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.conic.active_set import ActiveSet
from jaxcone.conic.by_products import by_products, has_functions
from jaxcone.conic.kkt.choice import clearly_fits, dense_fits, is_dense, is_too_large, step_cost
from jaxcone.conic.kkt.reduction import ReducedShape
from jaxcone.conic.method import ConicMethod
from jaxcone.conic.pdhg import PDHG
from jaxcone.conic.problem import ConicProblem
from jaxcone.conic.program import Program
from jaxcone.conic.splitting import Splitting
from jaxcone.conic.standard_form import StandardForm, checked

_ACTIVE_ROWS, _ACTIVE_UNKNOWNS = 64, 48
"""The largest program for which a tableau beats the interior point."""

_LONG_LOOP = 1000
"""How many solves `setup` is taken to serve."""


def shapes_of(program: Program) -> ConicProblem:
    """The problem of a `checked` program, with types in place of arrays."""
    return jax.eval_shape(_problem, program)


def _problem(program: Program) -> ConicProblem:
    return StandardForm.of(program, program.offset).problem


def admitted(program: Program, method: ConicMethod | None) -> tuple[Program, ConicMethod | None]:
    """The checked program in the form that its method needs, which is `PDHG` if the default cannot factorise it."""
    if isinstance(method, PDHG) or (method is None and has_functions(program)):
        return by_products(program), method or PDHG()
    program = checked(program)
    if (
        method is None
        and not dense_fits(sum(b.size for b in jax.tree.leaves(program.b)), len(program.c))
        and not clearly_fits(shapes := shapes_of(program))
        and is_too_large(shapes)
    ):
        return by_products(program), PDHG()
    return program, method


def first_method(problem: ConicProblem, sharing: int | None = 1) -> ConicMethod | None:
    """A method that should beat the interior point, when `sharing` instances have this P and A. None is very many."""
    (m, n), count = problem.A.shape, sharing or _LONG_LOOP
    if problem.P is None or not problem.blocks.degree:
        return None
    if problem.blocks.is_polyhedral and m <= _ACTIVE_ROWS and n <= _ACTIVE_UNKNOWNS:
        return ActiveSet()
    # Splitting works in dense matrices. It beats a sparse factorisation only in a loop, where each solve starts warm.
    if count < 16 or math.isinf(cost := _splitting_cost(problem, count)):
        return None
    return Splitting() if (sharing is None or is_dense(problem)) and cost < 8 * step_cost(problem) else None


def _splitting_cost(problem: ConicProblem, count: int) -> float:
    """An instance's share of the reduction, one round of sweeps, and the Newton steps. The units are `step_cost`'s."""
    n = problem.A.shape[1]
    sizes = ReducedShape.of(problem.blocks, n)
    p, m, k = sizes.equalities, sizes.cones.size, sizes.free
    # A sweep projects, which is cheap only where it has a closed form.
    if max(m, n) > 3000 or any(cone.axes > 1 or not isinstance(cone, SymmetricCone) for cone in sizes.cones.cones):
        return math.inf
    held = sizes.held(curved=True)
    newton = held**3 / 15 + 8 * held * (held + k) + m * k + 20000
    sweeps = Splitting().sweeps_on(sizes.cones)
    newton = 2 * newton if sizes.cones.is_polyhedral else 1.3 * (newton + m * k * (m / 4 + 10))
    once = (3 * p * p * (n + p) + 2 * n * k * (n + m + p) + m * m * k) / 2 + 30 * k**3
    return once / count + sweeps * (m * k / 2 + 10 * m) + n * (p + k) + newton
