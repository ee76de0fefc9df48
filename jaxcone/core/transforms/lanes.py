"""Run a traced function on a chunk of instances that lie along the last axis of every array.

`vmap` moves a batch to the front at each gather, concatenation and loop. A CPU then vectorises within an instance,
which short axes and indirect reads defeat. Here the instances stay last, so every kernel's inner loop runs over them.
An operation with no rule of its own is left to `vmap`, which is right and only slower.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxcone.backend.jaxprs import Body, WhileLoop, bind, branches, called
from jaxcone.core.compiler import fold
from jaxcone.core.transforms import lane_algebra
from jaxcone.core.transforms.loops import only_if

T = TypeVar("T")

_SMALL_PRODUCT = 8192
"""The library takes a product of more multiplications, or with a shared matrix of a 16th as many entries."""

_ENTRYWISE = frozenset(
    """abs add add_any and clamp convert_element_type copy div eq exp ge gt integer_pow is_finite jaxcone_stored le log
    lt max min mul ne neg not or pow rsqrt select_n sign sqrt square stop_gradient sub xor""".split()  # noqa: SIM905
)
_REDUCTIONS = {"reduce_sum": (lax.add, 0), "reduce_max": (lax.max, -math.inf), "reduce_min": (lax.min, math.inf)}
_COMBINERS = {"add": _REDUCTIONS["reduce_sum"], "max": _REDUCTIONS["reduce_max"]}
_MARKS = ("left_to_vmap", "for_each_instance")


class Value(NamedTuple):
    """An array, and whether it has an axis of instances. That is the last, but `vmap` leaves its results `in_front`."""

    array: Any
    own: bool
    in_front: bool = False

    def behind(self) -> "Value":
        """The same with any instances last."""
        return Value(jnp.moveaxis(self.array, 0, -1), True) if self.in_front else self


def for_library(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function of whole matrices, which LAPACK takes one at a time, as one to leave to `vmap`."""

    def left_to_vmap(*arrays: Array) -> Any:
        return function(*arrays)

    return jax.jit(left_to_vmap)


def one_at_a_time(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, which a chunk runs on each instance in turn. It suits uneven loops of LAPACK calls."""

    def for_each_instance(*arguments: Any) -> T:
        return function(*arguments)

    return jax.jit(for_each_instance)(*arguments)


def rarely(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`only_if`, where a chunk runs `change` on just the instances that need it, one at a time."""
    return only_if(
        condition, lambda value: one_at_a_time(lambda value: only_if(condition, change, value), value), value
    )


def in_lanes(body: Body, values: Sequence[Value], lanes: int) -> list[Array]:
    """The outputs of a traced function for these arguments, each with the last axis of instances."""
    chunk = _Chunk(lanes)
    return [chunk.own(value) for value in chunk.call(body, values)]


def _inlined(equation: JaxprEqn) -> Body | None:
    return None if equation.params.get("name") in _MARKS else called(equation)


def _differing(jaxpr: Jaxpr, flags: Sequence[bool]) -> list[bool]:
    """Which outputs differ between instances, given which constants and arguments do."""
    own = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in own for atom in atoms]

    for equation in jaxpr.eqns:
        given, name = read(equation.invars), equation.primitive.name
        if not any(given):
            continue
        if inner := _inlined(equation):
            out = _differing_in(inner, given)
        elif name == "while":
            out = _carried(WhileLoop.of(equation), given)[0]
        else:
            out = given if name == "optimization_barrier" else [True] * len(equation.outvars)
        own.update(variable for variable, flag in zip(equation.outvars, out, strict=True) if flag)
    return read(jaxpr.outvars)


def _differing_in(body: Body, flags: Sequence[bool]) -> list[bool]:
    return _differing(body.jaxpr, [*[False] * len(body.constants), *flags])


def _carried(loop: WhileLoop, flags: Sequence[bool]) -> tuple[list[bool], bool]:
    """Which parts of a loop's carry differ between instances, and whether its test does."""
    test, body, carry = loop.split(flags)
    while True:
        if _differing_in(loop.test, test + carry)[0] or loop.test.jaxpr.outvars[0].aval.shape:  # type: ignore[attr-defined]
            return [True] * len(carry), True
        new = [old or flag for old, flag in zip(carry, _differing_in(loop.body, body + carry), strict=True)]
        if new == carry:
            return carry, False
        carry = new


class _Chunk(NamedTuple):
    lanes: int

    def own(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        """`value` with the axis of instances, broadcast to the `shape` of one if it is a scalar or has axes of 1."""
        array = jnp.asarray(value.behind().array)
        rank = array.ndim - value.own
        shape = array.shape[:rank] if shape is None else shape
        if value.own and array.shape[:-1] == shape:
            return array
        return lax.broadcast_in_dim(array, (*shape, self.lanes), (*range(rank), *[len(shape)] * value.own))

    def run(self, jaxpr: Jaxpr, given: Sequence[Value]) -> list[Value]:
        values = dict(zip(jaxpr.invars, given, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [Value(atom.val, False) if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def call(self, body: Body, given: Sequence[Value]) -> list[Value]:
        return self.run(body.jaxpr, [*(Value(constant, False) for constant in body.constants), *given])

    def _apply(self, equation: JaxprEqn, given: list[Value]) -> list[Value]:
        name, arrays = equation.primitive.name, [value.array for value in given]
        if not any(value.own for value in given):
            return [Value(out, False) for out in bind(equation, *arrays)]
        if inner := _inlined(equation):
            return self.call(inner, given)
        if equation.params.get("name") == "for_each_instance":
            return _each(equation, given)
        if name == "while":
            return self._while(WhileLoop.of(equation), given)
        if name == "cond" and len(branches(equation)) == 2:
            return [Value(out, True) for out in self._cond(branches(equation), given[0], given[1:])]
        if name == "optimization_barrier":
            return [value._replace(array=out) for out, value in zip(bind(equation, *arrays), given, strict=True)]
        out = self._by_rule(equation, [value.behind() for value in given])
        if out is not None:
            return [Value(array, True) for array in (out if isinstance(out, list | tuple) else [out])]
        axes = tuple((0 if value.in_front else -1) if value.own else None for value in given)
        return [Value(array, True, True) for array in jax.vmap(functools.partial(bind, equation), axes)(*arrays)]

    def _by_rule(self, equation: JaxprEqn, given: list[Value]) -> Any:
        """The outputs, or None to leave them to `vmap`."""
        name, params, first, lanes = equation.primitive.name, equation.params, given[0].array, self.lanes
        shape = equation.outvars[0].aval.shape if equation.outvars else ()  # type: ignore[attr-defined]
        kind = equation.invars[0].aval.shape  # type: ignore[attr-defined]
        only_first, last = not any(value.own for value in given[1:]), jnp.ndim(first) - 1
        if name in _ENTRYWISE:
            return bind(equation, *(self.own(value, shape) for value in given))
        if name in _REDUCTIONS and jnp.issubdtype(first.dtype, jnp.floating):
            return _fold(*_REDUCTIONS[name], first, params["axes"])
        if name == "jaxcone_folded" or (name.startswith("reduce_") and "axes" in params):
            return bind(equation, first)
        if name == "reduce":
            return self._reduce(params, given)
        if name == "dot_general":
            return self._dot(params["dimension_numbers"], *given)
        if name in ("cholesky", "triangular_solve"):
            return self._factor(name, params, given)
        if name == "dynamic_slice" and given[1].own and params["slice_sizes"] == (1, *shape[1:]) == (1, *kind[1:]):
            return lane_algebra.own_row(self.own(given[0]), given[1].array)
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(first, (*shape, lanes), (*params["broadcast_dimensions"], len(shape)))
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return first.reshape(*shape, lanes)
        if name == "transpose":
            return lax.transpose(first, (*params["permutation"], last))
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            return lax.slice(first, (*params["start_indices"], 0), (*params["limit_indices"], lanes), strides)
        if name in ("concatenate", "split", "stack", "unstack"):
            return bind(equation, *map(self.own, given))
        if name == "pad" and only_first:
            return lax.pad(first, given[1].array, (*params["padding_config"], (0, 0, 0)))
        if name == "dynamic_slice" and only_first:
            start = [value.array for value in given[1:]]
            sizes = (*params["slice_sizes"], lanes)
            return lax.dynamic_slice(first, [*start, jnp.zeros_like(start[0])], sizes, allow_negative_indices=False)
        if name == "gather" and only_first:
            numbers = params["dimension_numbers"]
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
            sizes = (*params["slice_sizes"], lanes)
            return lax.gather(
                first, given[1].array, numbers, sizes, mode=params["mode"], fill_value=params["fill_value"]
            )
        return None

    def _reduce(self, params: dict[str, Any], given: list[Value]) -> list[Array] | None:
        """Several sums and maxima in one pass, which here are faster apart."""
        kinds: list[Any] = [_COMBINERS.get(equation.primitive.name) for equation in params["jaxpr"].eqns]
        if None in kinds or 2 * len(kinds) != len(given):
            return None
        return [
            _fold(k[0], k[1], self.own(value), params["dimensions"]) for k, value in zip(kinds, given, strict=False)
        ]

    def _dot(self, numbers: Any, left: Value, right: Value) -> Array | None:
        """A small product is written out. One with a shared matrix is a single call of the library for the chunk."""
        (first, second), stacks = numbers
        if len(first) != 1 or stacks[0] or not jnp.issubdtype(left.array.dtype, jnp.floating):
            return None
        (shared, axis), (other, own_axis) = sorted([(left, first), (right, second)], key=lambda pair: pair[0].own)
        if not shared.own and 16 * shared.array.size > _SMALL_PRODUCT and (shared is left or other.array.ndim == 2):
            return lax.dot_general(shared.array, other.array, ((axis, own_axis), ((), ())), precision="highest")
        left_array, right_array = self.own(left), self.own(right)
        work = left_array.size * right_array.size // (self.lanes**2 * max(left_array.shape[first[0]], 1))
        if not work or (work > _SMALL_PRODUCT and max(left_array.ndim, right_array.ndim) > 2):
            return None
        return lane_algebra.product(left_array, right_array, (first[0], second[0]))

    def _factor(self, name: str, params: dict[str, Any], given: list[Value]) -> Array | None:
        """Cholesky's factor of a small matrix, or a solve with one."""
        matrix = given[0].array
        if matrix.ndim - given[0].own != 2 or len(matrix) > lane_algebra.LARGEST_FACTOR or jnp.iscomplexobj(matrix):
            return None
        if name == "cholesky":
            return lane_algebra.cholesky(matrix)
        if not params["left_side"] or params["unit_diagonal"]:
            return None
        arrays = map(self.own, given)
        return lane_algebra.triangular_solve(*arrays, lower=params["lower"], transposed=params["transpose_a"])

    def _cond(self, bodies: Sequence[Body], index: Value, operands: list[Value]) -> list[Array]:
        """The second branch is taken to be the rare one, and runs only if some instance needs it."""

        def branch(number: int) -> list[Array]:
            return [self.own(value) for value in self.call(bodies[number], operands)]

        if not index.own:
            return lax.switch(index.array, [lambda: branch(0), lambda: branch(1)])
        rare, usual = index.array > 0, branch(0)
        return lax.cond(rare.any(), lambda: _select(rare, branch(1), usual), lambda: usual)

    def _while(self, loop: WhileLoop, given: list[Value]) -> list[Value]:
        """A loop that runs until every instance is done, and holds those that are."""
        test, body, first = loop.split(given)
        flags, uneven = _carried(loop, [value.own for value in given])

        def arrays(carry: Sequence[Value]) -> list[Array]:
            return [self.own(value) if flag else value.array for value, flag in zip(carry, flags, strict=True)]

        def running(carry: list[Array]) -> Array:
            (flag,) = self.call(loop.test, test + list(map(Value, carry, flags)))
            return self.own(flag) if uneven else flag.array

        def step(carry: list[Array]) -> list[Array]:
            new = arrays(self.call(loop.body, body + list(map(Value, carry, flags))))
            return _select(running(carry), new, carry) if uneven else new

        return list(map(Value, lax.while_loop(lambda carry: jnp.any(running(carry)), step, arrays(first)), flags))


def _each(equation: JaxprEqn, given: list[Value]) -> list[Value]:
    def one(own: list[Any]) -> list[Any]:
        return bind(equation, *(entry if value.own else value.array for value, entry in zip(given, own, strict=True)))

    mapped = [jnp.moveaxis(value.behind().array, -1, 0) if value.own else None for value in given]
    return [Value(array, True, True) for array in lax.map(one, mapped)]


def _select(flags: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    """A loop that was itself under `vmap` has flags with the leading axes of its carry."""

    def spread(like: Array) -> Array:
        return lax.broadcast_in_dim(flags, like.shape, (*range(flags.ndim - 1), like.ndim - 1))

    return [a if a is b else lax.select(spread(a), a, b) for a, b in zip(new, old, strict=True)]


def _fold(combine: Callable[[Array, Array], Array], first: float, array: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        array = fold(combine, first, array, axis)
    return array
