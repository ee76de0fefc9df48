"""Check a `Program`, and write it in the flat real coordinates that methods work in."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.cones.nonnegative import Nonnegative
from jaxcone.cones.packing import Packing
from jaxcone.cones.structure import Layout, as_leaf
from jaxcone.conic.matrices import flat_matrices
from jaxcone.conic.problem import ConicProblem, Point
from jaxcone.conic.program import Program
from jaxcone.core.inputs import as_array, as_scalar, expect_flag, expect_shape, with_precision, working_dtype
from jaxcone.core.pytrees import PyTree, record, static
from jaxcone.linalg.function import LinearMap
from jaxcone.linalg.maps import as_sparse, is_sparse
from jaxcone.linalg.sparse import Pattern, Sparse
from jaxcone.linalg.switched import Switched


@record
class Annotated:
    """A leaf of b, with the entries that can be nonzero in any of its matrices. `checked` takes it as the array."""

    array: Any
    pattern: Pattern = static()


def checked(program: Program) -> Program:
    """`program` with arrays of one precision for leaves. Raises for a wrong shape, structure or type."""
    if not isinstance(program, Program):
        raise TypeError(f"program: got {type(program).__name__}, expected a jaxcone.Program")
    expect_flag("maximize", program.maximize)
    layout = Layout.of(program.cone)
    dtype = working_dtype([program.c, program.A, program.b, program.P])
    c = with_precision(as_array("c", program.c), dtype)
    if c.ndim != 1:
        raise ValueError(f"c: got shape {c.shape}, expected (n,); use vmap for a batch")
    leaves = layout.split("A", program.A)
    if any(isinstance(leaf, LinearMap) for leaf in (program.P, *leaves)):
        raise TypeError("program: got a LinearMap, whose entries are not known; only the method PDHG takes one")
    any_sparse = any(map(is_sparse, (program.P, *leaves)))
    A, b = [], _arrays(layout, "b", program.b, dtype)
    for index, (cone, path, leaf) in enumerate(zip(layout.cones, layout.paths, leaves, strict=True)):
        shape, reason = (*b[index].shape, len(c)), f"the shape of b{path}, {b[index].shape}, and then the length of c"
        if is_sparse(leaf):
            matrix: Any = as_sparse(f"A{path}", leaf, dtype, allow_complex=cone.allows_complex)
            reason = f"a row for each entry of b{path}, which has shape {b[index].shape}, and a column for each of c"
            expect_shape(f"A{path}", matrix, (b[index].size, len(c)), reason)
        else:
            matrix = as_leaf(f"A{path}", cone, leaf, dtype, linear_map=True)
            expect_shape(f"A{path}", matrix, shape, reason)
            matrix = _without_zeros(leaf, matrix) if any_sparse else matrix
        both = np.result_type(jax.tree.leaves(matrix)[0].dtype, b[index].dtype)
        A.append(jax.tree.map(lambda array, both=both: array.astype(both), matrix))
        b[index] = b[index].astype(both)
    P: Any = program.P
    if P is not None:
        P = as_sparse("P", P, dtype) if is_sparse(P) else with_precision(as_array("P", P), dtype)
        expect_shape("P", P, (len(c), len(c)), "square, with the length of c")
        P = _without_zeros(program.P, P) if any_sparse else P
    offset = as_scalar("offset", 0.0 if program.offset is None else program.offset, dtype)
    cones = layout.join(layout.fitted(b, dtype))
    return Program(c, layout.join(A), layout.join(b), cones, P, offset, bool(program.maximize))


def _arrays(layout: Layout, name: str, element: PyTree, dtype: Any) -> list[Array]:
    """The checked leaves of an element, in which a sparse matrix may stand for an array."""

    def array(path: str, leaf: Any) -> Any:
        if is_sparse(leaf):
            return as_sparse(name + path, leaf, dtype, allow_complex=True).todense()
        return leaf.array if isinstance(leaf, Annotated) else leaf

    return layout.arrays(name, layout.join(map(array, layout.paths, layout.split(name, element))), dtype)


def with_vectors(program: Program, c: Any, b: PyTree, offset: Any) -> Program:
    """A `checked` program with those of these that are not None, in its own shapes and precision."""
    dtype = program.c.dtype
    if c is not None:
        c = with_precision(as_array("c", c), dtype)
        expect_shape("c", c, program.c.shape, "as in the program")
    changes = {
        "c": c,
        "b": None if b is None else _element_like("b", program, b),
        "offset": None if offset is None else as_scalar("offset", offset, dtype),
    }
    return dataclasses.replace(program, **{key: value for key, value in changes.items() if value is not None})


def _element_like(name: str, program: Program, tree: PyTree) -> PyTree:
    layout = Layout.of(program.cone)
    leaves, like = _arrays(layout, name, tree, program.c.dtype), layout.split("b", program.b)
    for path, leaf, b in zip(layout.paths, leaves, like, strict=True):
        expect_shape(f"{name}{path}", leaf, b.shape, f"that of {'the program' if name == 'b' else f'b{path}'}")
        if name == "b" and jnp.iscomplexobj(leaf) > jnp.iscomplexobj(b):
            raise TypeError(f"b{path}: got complex values, expected real ones, as in the program")
    pairs = zip(leaves, like, strict=True)
    return layout.join([leaf.astype(b.dtype) if jnp.iscomplexobj(b) else leaf.real for leaf, b in pairs])


def _without_zeros(given: Any, matrix: Any) -> Any:
    """A constant that is mostly zeros as a sparse matrix. A JAX array's zeros may be traced, and so stay."""
    if not isinstance(given, np.ndarray | list) or any(isinstance(leaf, Array) for leaf in jax.tree.leaves(given)):
        return matrix
    rows = np.reshape(given, (math.prod(matrix.shape[:-1]), matrix.shape[-1]))
    if 4 * np.count_nonzero(rows) > rows.size:
        return matrix
    return Sparse(rows != 0, jnp.asarray(rows[rows != 0], matrix.dtype))


def checked_point(name: str, program: Program, x: Any, s: PyTree, y: PyTree) -> tuple[Array, PyTree, PyTree]:
    """A primal, slack and dual in the shapes and dtypes of the `checked` program."""
    x = with_precision(as_array(f"{name}.x", x), program.c.dtype)
    expect_shape(f"{name}.x", x, program.c.shape, "that of c")
    return x, _element_like(f"{name}.s", program, s), _element_like(f"{name}.y", program, y)


class StandardForm(NamedTuple):
    """A program as a minimisation in flat coordinates, with the way there and back for its points.

    A limit of +inf, or near it, switches its row off, which becomes 0 ≤ 1. A program with no rows gets one such row,
    and a program with no unknowns gets one that appears nowhere, so that methods meet no empty arrays.
    """

    problem: ConicProblem
    off: Array
    limits: Array
    layout: Layout
    packing: Packing
    unknowns: int

    @classmethod
    def of(cls, program: Program, tol: Array) -> "StandardForm":
        """The standard form of a `checked` program. Which rows are off is kept apart, so a batch can share `A`."""
        layout, n, dtype = Layout.of(program.cone), len(program.c), program.c.dtype
        cones, A, b = list(layout.cones), layout.split("A", program.A), layout.split("b", program.b)
        if not any(leaf.size for leaf in b):
            row: Any = jnp.zeros((1, n), dtype)
            if isinstance(program.P, Sparse):
                row = Sparse(np.zeros((1, n), bool), jnp.zeros(0, dtype))
            cones, A, b = [*cones, Nonnegative()], [*A, row], [*b, jnp.full(1, jnp.inf, dtype)]
        packing = Packing.of(cones, b)
        sign, right = -1 if program.maximize else 1, packing.pack(b)
        P, rows = flat_matrices(program.P, A, packing, sign)
        c = sign * program.c if n else jnp.zeros(1, dtype)
        limits = jnp.where(jnp.isfinite(right), right, 0)
        off, right = packing.blocks.without_limits(right)
        # A product, not a selection: a NaN in a row that is off still marks the data as invalid.
        rows = Switched(rows, (~off).astype(dtype))
        problem = ConicProblem(packing.blocks, P, c, rows, right, sign * program.offset, tol)
        return cls(problem, off, limits, layout, packing, n)

    def flatten(self, x: Array, s: PyTree, y: PyTree) -> Point:
        """A point of the program in flat coordinates. With None for `s` and `y`, it has x's own slack and no dual."""

        def vector(element: PyTree) -> Array:
            leaves = self.layout.split("element", element)
            padding = [jnp.zeros(1, x.dtype)] * (len(self.packing.leaves) - len(leaves))
            return self.packing.pack(leaves + padding)

        x = x if self.unknowns else jnp.zeros(1, x.dtype)
        if s is None and self.layout.cones:
            return Point(x, self.problem.b - self.problem.A.apply(x), jnp.zeros_like(self.problem.b))
        return Point(x, jnp.where(self.off, self.problem.b, vector(s)), jnp.where(self.off, 0, vector(y)))

    def unflatten(self, point: Point) -> tuple[Array, PyTree, PyTree]:
        """A flat point in the program's own shapes. A row that is off has a dual of 0, and a slack of any finite b."""

        def element(vector: Array, if_off: Any) -> PyTree:
            return self.layout.join(self.packing.unpack(jnp.where(self.off, if_off, vector))[: len(self.layout.cones)])

        return point.x[: self.unknowns], element(point.s, jnp.where(point.s == 0, 0, self.limits)), element(point.y, 0)
