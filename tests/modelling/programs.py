"""Solve a model's program by Clarabel, which checks its formulation and compiles no solver."""

import jax

import jaxcone as jc
from tests.io.samples import clarabel_solve


def formulated(objective, constraints=None, **options):
    return jax.jit(lambda: jc.formulate(objective, constraints, **options))()


def optimal_value(objective, constraints=None, **options):
    return clarabel_solve(formulated(objective, constraints, **options))[0]
