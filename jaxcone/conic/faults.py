"""What makes a program invalid: found during the solve as one integer, and put into words on the host."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.conic.program import Program
from jaxcone.conic.standard_form import StandardForm
from jaxcone.core.pytrees import PyTree, all_finite
from jaxcone.core.status import first_status
from jaxcone.linalg.probed import Probed

# A result stores its fault as a place in these two tables, and results are pickled. Never reorder or extend them.
_OF_PROGRAM = {
    "none": "",
    "tol": "tol is negative, NaN or infinite",
    "smoothing": "smoothing is negative, NaN or infinite",
    "P": "the objective has a NaN or an infinity in its quadratic term, P",
    "c": "the objective has a NaN or an infinity in its linear term, c",
    "offset": "the objective has a NaN or an infinity in its constant term, offset",
    "offset or map": "a LinearMap is not 0 at 0, or the objective's constant term, offset, is NaN or infinite",
    "convex": "the objective is not convex: its quadratic term, P, has a negative eigenvalue, so check its signs",
    "concave": "the objective is not concave: its quadratic term, P, has a positive eigenvalue, so check its signs",
}
_OF_LEAF = {
    "cone": "{constraint} has a parameter of cone{path} that is NaN or out of its range",
    "A": "{constraint} has a NaN or an infinity in its coefficients, A{path}",
    "b": "{constraint} has a NaN, or an infinity that switches nothing off, in its constant term, b{path}",
}


def first_fault(program: Program, form: StandardForm, smoothing: Array | None, valid: Array) -> Array:
    """The number of the first fault of a `checked` program, or 0. A program that is `valid` is not searched."""

    def search(_: Array) -> Array:
        A, b = form.layout.split("A", program.A), form.packing.unpack(form.problem.b)
        has_maps = any(isinstance(leaf, Probed) for leaf in (program.P, *A))
        sound = {
            "tol": _is_size(form.problem.tol),
            "smoothing": smoothing is None or _is_size(smoothing),
            "P": _is_finite(program.P),
            "c": _is_finite(program.c),
        }
        checks = [(flag, list(_OF_PROGRAM).index(name)) for name, flag in sound.items()]
        for leaf, cone in enumerate(form.layout.cones):
            flags = cone.is_valid(), _is_finite(A[leaf]), _is_finite(b[leaf])
            checks += [(flag, len(_OF_PROGRAM) + len(_OF_LEAF) * leaf + part) for part, flag in enumerate(flags)]
        # A NaN in a LinearMap also spoils the offset, so that comes after A. Sound numbers leave only the curvature.
        checks.append((_is_finite(program.offset), list(_OF_PROGRAM).index("offset or map" if has_maps else "offset")))
        rest = "none" if program.P is None else "concave" if program.maximize else "convex"
        cases = [(jnp.logical_not(flag), number) for flag, number in checks if flag is not True]
        return first_status(*cases, default=list(_OF_PROGRAM).index(rest))

    return only_if(~valid, search, jnp.zeros((), jnp.int32))


def describe_fault(number: int, paths: Sequence[str]) -> str:
    """The words for a number from `first_fault`, given the path of each leaf of the cone. They are empty for 0.

    A model adds leaves of its own after those. It has −1 for an objective that is not convex, and less for each leaf.
    """
    if number < 0:
        where = "the objective" if number == -1 else f"the constraint {' '.join(paths[-number - 2 :][:1])}".strip()
        return (
            f"a traced weight or parameter in {where} has a sign or a value that makes the model not convex. A convex "
            "function needs a weight of at least 0, and a quadratic form needs a semidefinite matrix"
        )
    if number < len(_OF_PROGRAM):
        return list(_OF_PROGRAM.values())[number]
    leaf, part = divmod(number - len(_OF_PROGRAM), len(_OF_LEAF))
    if leaf >= len(paths):
        return "an argument of one of the model's convex functions has a NaN or an infinity"
    return list(_OF_LEAF.values())[part].format(constraint=f"the constraint {paths[leaf]}".strip(), path=paths[leaf])


def _is_size(value: Array) -> Array:
    return (value >= 0) & (value < jnp.inf)


def _is_finite(data: PyTree) -> Array:
    """Whether an array or a matrix in any form is finite. The estimated sizes of a map's entries stand for them."""
    data = data.sizes if isinstance(data, Probed) else data
    return all_finite([leaf for leaf in jax.tree.leaves(data) if jnp.issubdtype(leaf.dtype, jnp.inexact)])
