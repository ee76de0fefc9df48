"""Run a batch the way that the device likes, under the caller's plain `vmap`.

A solve is traced once, for one instance, and becomes a primitive that takes note of each `vmap` around it. How to run
the batch is settled when the platform is known. `lax.platform_dependent` would trace both ways at every first call.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import batching, mlir

from jaxcone.backend import jaxprs
from jaxcone.backend.choice import chosen, is_likely_native, serial
from jaxcone.backend.lowering import Flat, Levels, native_or, obstacle
from jaxcone.backend.meshes import Placement, batch_axes, explicit_again, retyped, uniform
from jaxcone.backend.native.expansions import EXPANSIONS
from jaxcone.backend.progress import reporting
from jaxcone.backend.xla import in_turn, together

T = TypeVar("T")


Plan = Callable[[Any, Any, int], Callable[..., Any] | None]
"""Given the types of a function's arguments, which of their leaves differ, and the size of the innermost batch: a
better function with the same results, if there is one."""


def per_instance(function: Callable[..., T], *arguments: Any, plan: Plan | None = None, two_shapes: bool = False) -> T:
    """`function(*arguments)`, without derivatives and with products in full precision.

    A CPU runs it as native code. Where XLA has to run it there, it takes the instances of a batch in turn, and an
    accelerator gets batched linear algebra. A batch sharded on an `Explicit` mesh is solved where it lies. A
    module-level `function` is traced once for each type of its arguments. A `plan` is asked once the batch is known.

    A function with `two_shapes` may read `serial`, as long as the types of its results do not depend on that. It is
    traced for the likely back end, and again if it is lowered for the other, so it must close over no traced value.
    """
    return explicit_again(functools.partial(_bind, function, plan, two_shapes), *lax.stop_gradient(arguments))


def _bind(function: Callable[..., T], plan: Plan | None, two_shapes: bool, *arguments: Any) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    placement = Placement.of(leaves)
    kinds = jax.tree.unflatten(structure, [placement.inner_type(jax.typeof(leaf)) for leaf in leaves])
    is_serial = two_shapes and is_likely_native() and not reporting.value and not placement.splitting
    with jax.default_matmul_precision("highest"), placement.entered(), serial(is_serial):
        body, shapes = jaxprs.trace(function, *kinds)
        (traced, constants), quiet = _WithTables.of(body), None
        if reporting.value and body.jaxpr.effects:
            with reporting(False):
                quiet, more = _WithTables.of(jaxprs.trace(function, *kinds)[0])
            constants += more
    operands = (*lax.stop_gradient(constants), *leaves)
    later = _Later(plan, function, structure, is_serial) if plan or is_serial else None
    ways = {"traced": traced, "quiet": quiet, "leaf_count": len(leaves), "later": later, "backend": chosen.value}
    ways["x64"] = jax.enable_x64.value
    out = _solve.bind(*operands, **ways, placement=placement, levels=())
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


@dataclasses.dataclass(frozen=True)
class _WithTables:
    """A jaxpr with its NumPy constants, such as tables of indices, which a compiler gains by seeing.

    `tables` has None for each other constant, which is an operand. The jaxpr comes from JAX's cache together with its
    constants, so it alone tells two of these apart.
    """

    jaxpr: Jaxpr
    tables: tuple[np.ndarray | None, ...] = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, body: jaxprs.Body) -> tuple["_WithTables", list[Any]]:
        """The jaxpr of `body`, and the constants that are left to be operands."""
        tables = tuple(constant if isinstance(constant, np.ndarray) else None for constant in body.constants)
        return cls(body.jaxpr, tables), [c for c, table in zip(body.constants, tables, strict=True) if table is None]

    @property
    def operand_count(self) -> int:
        return sum(table is None for table in self.tables)

    def __call__(self, constants: Sequence[Any], leaves: Sequence[Any]) -> list[Any]:
        given = iter(constants)
        return jaxprs.run(self.jaxpr, *(next(given) if table is None else table for table in self.tables), *leaves)


class _Later(NamedTuple):
    """What it takes to trace a solve again while lowering, and whether its first trace was `serial`."""

    plan: Plan | None
    function: Callable[..., Any]
    structure: Any
    is_serial: bool


class _Solve(NamedTuple):
    """The primitive's parameters. Its operands are the constants of `traced`, those of `quiet`, and the leaves.

    `quiet` is `traced` without its reports of progress, if it makes any.
    """

    traced: _WithTables
    quiet: _WithTables | None
    leaf_count: int
    later: _Later | None
    backend: str
    x64: bool
    placement: Placement
    levels: Levels
    size: int = 1
    """The size of the innermost batch, or 0 if it is symbolic."""

    def _one(self, traced: _WithTables, first: int) -> Flat:
        return lambda *operands: traced(operands[first:], operands[len(operands) - self.leaf_count :])

    def _planned(self, native: bool) -> Flat:
        """The function of one instance for native code or for XLA."""
        usual, count = self._one(self.traced, 0), self.leaf_count
        if self.later is None or self.quiet is not None:
            return usual
        plan, function, structure, was_serial = self.later
        types: list[Any] = [variable.aval for variable in self.traced.jaxpr.invars[-count:]]
        kinds = structure.unflatten(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types)
        differs, is_serial = structure.unflatten((self.levels or [[True] * count])[-1][-count:]), was_serial and native
        with serial(is_serial):
            better = plan(kinds, differs, self.size) if plan and self.levels else None
        if better is None and is_serial == was_serial:
            return usual
        function = better or function

        def run(*operands: Any) -> list[Any]:
            with jax.default_matmul_precision("highest"), reporting(False), serial(is_serial):
                return jax.tree.leaves(function(*structure.unflatten(operands[-count:])))

        return run

    def lowered(self, platform: str, reason: str | None) -> Flat:
        """The function of the whole batch. `reason` is any against native code."""

        def by_xla(*operands: Any) -> list[Any]:
            function = self._planned(native=False)
            if platform != "cpu":
                return together(function, self.levels)(*operands)
            if self.quiet is None or not self.levels:
                return in_turn(function, self.levels)(*operands)
            return in_turn(self._one(self.quiet, self.traced.operand_count), self.levels, count_aloud=True)(*operands)

        def natively(*one: Any) -> list[Any]:
            # A jaxpr that was traced for native code may hold float64, whatever the caller's setting is.
            with jax.enable_x64(self.x64 or (self.later is not None and self.later.is_serial)):
                return self._planned(native=True)(*one)

        return native_or(by_xla, natively, self.levels, self.backend, reason)

    def inlined(self) -> Flat:
        """The function of the whole batch, as a part of another solve's instance."""
        return together(self._one(self.traced, 0), self.levels)


def _lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    solve = _Solve(**params)
    function = solve.lowered(platform, obstacle(context, platform, solve.placement.inner_mesh))
    context = context.replace(avals_in=[uniform(kind) for kind in context.avals_in])
    with jax.enable_x64(solve.x64):
        return mlir.lower_fun(solve.placement.around(function, solve.levels))(context, *operands)


def _result_types(
    *kinds: Any, traced: _WithTables, placement: Placement, levels: Levels, **_: Any
) -> tuple[list[Any], Any]:
    jaxpr = traced.jaxpr
    sizes, entries = batch_axes(kinds, levels)
    varying = [axis for kind in kinds for axis in kind.manual_axis_type.varying]
    return [retyped(out.aval, placement.mesh, sizes, entries, varying) for out in jaxpr.outvars], jaxpr.effects


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, levels: Levels, **rest: Any) -> tuple[Any, Any]:
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    if not levels:
        size = next(x.shape[0] for x, axis in zip(moved, axes, strict=True) if axis is not None)
        rest["size"] = size if isinstance(size, int) else 0
    out = _solve.bind(*moved, levels=(tuple(axis is not None for axis in axes), *levels), **rest)
    return out, [0] * len(out)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(solve: _Solve, *operands: Any) -> list[Any]:
    return _solve.bind(*operands, **solve._asdict())


def _eager(*operands: Any, **params: Any) -> list[Any]:
    with jax.disable_jit(False):
        return _compiled(_Solve(**params), *operands)


class _SolvePrimitive(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """JAX need not expand what the jaxpr holds ahead of time: the lowering traces it again."""
        return False


_solve = _SolvePrimitive("jaxcone_solve")
_solve.multiple_results = True
_solve.def_impl(_eager)
_solve.def_effectful_abstract_eval(_result_types)
batching.primitive_batchers[_solve] = _batch
EXPANSIONS[_solve.name] = lambda *operands, **params: _Solve(**params).inlined()(*operands)
mlir.register_lowering(_solve, functools.partial(_lower, "accelerator"))
mlir.register_lowering(_solve, functools.partial(_lower, "cpu"), platform="cpu")
