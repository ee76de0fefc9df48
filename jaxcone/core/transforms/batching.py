"""Run a batch the way that the device likes, under the caller's plain `vmap`.

A solve is traced once, for one instance, and becomes a primitive that takes note of each `vmap` around it. How to run
the batch is settled when the platform is known. `lax.platform_dependent` would trace both ways at every first call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import batching, mlir

from jaxcone.backend import jaxprs
from jaxcone.core.host.progress import reporting
from jaxcone.core.pytrees import PyTree
from jaxcone.core.transforms.instance_loop import ONE_LANE, Flat, Lanes, Levels, in_turn, together
from jaxcone.core.transforms.meshes import Placement, batch_axes, explicit_again, retyped, uniform

T = TypeVar("T")


Plan = Callable[[Any, PyTree, PyTree, int], tuple[Callable[..., Any], Lanes] | None]
"""Given the function, the types of its arguments, which of their leaves differ, and the size of the innermost batch:
a better function with the same results, and its lanes, if there is one."""


def per_instance(
    function: Callable[..., T], *arguments: PyTree, lanes: Lanes = ONE_LANE, plan: Plan | None = None
) -> T:
    """`function(*arguments)`, without derivatives and with products in full precision.

    Under `vmap` a CPU takes the instances in turn, so that each stays in cache and waits for no other, and an
    accelerator gets batched linear algebra. A batch sharded on an `Explicit` mesh is solved where it lies. A
    module-level `function` is traced once for each type of its arguments. With several `lanes` a CPU takes that many
    instances at a time, which pays when each is tiny and all take about as many steps. A `plan` is asked
    once the batch is known.
    """
    return explicit_again(functools.partial(_bind, function, lanes, plan), *lax.stop_gradient(arguments))


def _bind(function: Callable[..., T], lanes: Lanes, plan: Plan | None, *arguments: PyTree) -> T:
    leaves, structure = jax.tree.flatten(arguments)
    placement = Placement.of(leaves)
    kinds = jax.tree.unflatten(structure, [placement.inner_type(jax.typeof(leaf)) for leaf in leaves])
    with jax.default_matmul_precision("highest"), placement.entered():
        traced, shapes = jaxprs.trace(function, *kinds)
        constants, quiet = traced.constants, None
        if reporting.value and traced.jaxpr.effects:
            with reporting(False):
                silent, _ = jaxprs.trace(function, *kinds)
            constants, quiet = constants + silent.constants, silent.jaxpr
    operands = (*lax.stop_gradient(constants), *leaves)
    later = plan and _Later(plan, function, structure, jax.enable_x64.value)
    ways = {"jaxpr": traced.jaxpr, "quiet": quiet, "leaf_count": len(leaves), "later": later}
    out = _solve.bind(*operands, **ways, placement=placement, lanes=lanes, levels=())
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


class _Later(NamedTuple):
    """A plan, with its function, the structure of the arguments, and the precision in which they were traced."""

    plan: Plan
    function: Callable[..., Any]
    structure: Any
    x64: bool


class _Solve(NamedTuple):
    """The primitive's parameters. Its operands are the constants of `jaxpr`, those of `quiet`, and the leaves.

    `quiet` is `jaxpr` without its reports of progress, if it makes any.
    """

    jaxpr: Jaxpr
    quiet: Jaxpr | None
    leaf_count: int
    later: _Later | None
    placement: Placement
    lanes: Lanes
    levels: Levels
    size: int = 1
    """That of the innermost batch, or 0 if it is symbolic."""

    def _one(self, jaxpr: Jaxpr, first: int) -> Flat:
        def run(*operands: Any) -> list[Any]:
            constants = operands[first : first + len(jaxpr.invars) - self.leaf_count]
            return jaxprs.run(jaxpr, *constants, *operands[len(operands) - self.leaf_count :])

        return run

    def _planned(self) -> tuple[Flat, Lanes]:
        """The function of one instance, and its lanes."""
        usual, count = (self._one(self.jaxpr, 0), self.lanes), self.leaf_count
        if self.later is None or not self.levels or self.quiet is not None:
            return usual
        plan, function, structure, x64 = self.later
        types: list[Any] = [variable.aval for variable in self.jaxpr.invars[-count:]]
        kinds = structure.unflatten(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types)
        with jax.enable_x64(x64):
            better = plan(function, kinds, structure.unflatten(self.levels[-1][-count:]), self.size)
        if better is None:
            return usual

        def run(*operands: Any) -> list[Any]:
            with jax.enable_x64(x64), jax.default_matmul_precision("highest"), reporting(False):
                return jax.tree.leaves(better[0](*structure.unflatten(operands[-count:])))

        return run, better[1]

    def on_accelerator(self) -> Flat:
        return together(self._planned()[0], self.levels)

    def on_cpu(self) -> Flat:
        if self.quiet is None or not self.levels:
            function, lanes = self._planned()
            return in_turn(function, self.levels, lanes)
        return in_turn(self._one(self.quiet, len(self.jaxpr.invars) - self.leaf_count), self.levels, count_aloud=True)


def _lower(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    solve = _Solve(**params)
    function = solve.placement.around(solve.on_cpu() if platform == "cpu" else solve.on_accelerator(), solve.levels)
    context = context.replace(avals_in=[uniform(kind) for kind in context.avals_in])
    return mlir.lower_fun(function)(context, *operands)


def _result_types(*kinds: Any, jaxpr: Jaxpr, placement: Placement, levels: Levels, **_: Any) -> tuple[list[Any], Any]:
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
mlir.register_lowering(_solve, functools.partial(_lower, "accelerator"))
mlir.register_lowering(_solve, functools.partial(_lower, "cpu"), platform="cpu")
