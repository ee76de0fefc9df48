"""An array of a graph with names for its axes, as in `einsum`. Patterns then hold under any broadcasting and `vmap`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcone.modelling.convex.graph import ModelNode


@dataclasses.dataclass(eq=False)
class Axis:
    """The name of an axis. An axis of length 1 has None instead."""

    size: int


Axes = tuple[Axis | None, ...]


def named(shape: Sequence[int]) -> Axes:
    """New names for the axes of this shape."""
    return tuple(None if size == 1 else Axis(size) for size in shape)


class View(NamedTuple):
    """A node, and the name of each of its axes."""

    node: ModelNode
    axes: Axes

    @classmethod
    def of(cls, node: ModelNode, axes: Sequence[Axis | None]) -> "View":
        """The view of what `node` is a broadcast, a transpose or an exact conversion of."""
        shape = node.aval.shape
        axes = [None if size == 1 else axis for axis, size in zip(axes, shape, strict=False)]
        if node.step is None or node.step.equation is None or len(node.step.operands) != 1:
            return cls(node, tuple(axes))
        name, params, (operand,) = node.step.name, node.step.equation.params, node.step.operands
        lengths = [[size for size in one if size != 1] for one in (shape, operand.aval.shape)]
        if name == "broadcast_in_dim":
            return cls.of(operand, [axes[place] for place in params["broadcast_dimensions"]])
        if name == "transpose":
            return cls.of(operand, [axes[place] for place in np.argsort(params["permutation"])])
        if name == "squeeze" or (name == "reshape" and lengths[0] == lengths[1] and not params["dimensions"]):
            rest = (axis for axis in axes if axis)
            return cls.of(operand, [None if size == 1 else next(rest) for size in operand.aval.shape])
        if name == "convert_element_type" and _is_exact(operand, node.aval.dtype):
            return cls.of(operand, axes)
        return cls(node, tuple(axes))

    @property
    def name(self) -> str:
        """The name of the primitive that makes it."""
        return "" if self.node.step is None else self.node.step.name

    @property
    def params(self) -> dict[str, Any]:
        """The parameters of that primitive."""
        return {} if self.node.step is None else self.node.step.origin[-1].params

    @property
    def number(self) -> float | None:
        """The value of all its entries, if they are known and equal."""
        values: Any = [] if self.node.value is None or self.is_complex else np.unique(self.node.value)
        return float(values[0]) if len(values) == 1 else None

    @property
    def is_complex(self) -> bool:
        """Whether its entries are complex."""
        return jnp.issubdtype(self.node.aval.dtype, jnp.complexfloating)

    def operands(self) -> list["View"]:
        """The operands of an operation that acts entry by entry."""
        return [View.of(operand, self.axes) for operand in (self.node.step.operands if self.node.step else [])]

    def expanded(self) -> tuple[list["View"], list[Axis]]:
        """The operands, and the new axes that a reduction or a `dot_general` runs over."""
        operands = self.node.step.operands if self.node.step else []
        if self.name.startswith("reduce_") and "axes" in self.params:
            reduced, batch = [self.params["axes"]], [()]
        elif self.name == "dot_general":
            reduced, batch = self.params["dimension_numbers"]
        else:
            return self.operands(), []
        new, free, views = named([operands[0].aval.shape[k] for k in reduced[0]]), iter(self.axes[len(batch[0]) :]), []
        for operand, over, along in zip(operands, reduced, batch, strict=True):
            given = dict(zip(over, new, strict=True)) | dict(zip(along, self.axes, strict=False))
            views.append(View.of(operand, [given[k] if k in given else next(free) for k in range(operand.aval.ndim)]))
        return views, [axis for axis in new if axis]


def _is_exact(operand: ModelNode, dtype: Any) -> bool:
    """Whether a conversion keeps every value. Only a known scalar may turn from an integer or into a complex."""
    old = operand.aval.dtype
    if operand.value is not None and not operand.aval.shape:
        return jnp.issubdtype(dtype, jnp.inexact) and np.dtype(old).kind != "c"
    return np.dtype(old).kind == np.dtype(dtype).kind in "fc" and np.can_cast(old, dtype)


def aligned(array: Any, axes: Axes, wanted: Sequence[Axis | None]) -> Array:
    """An array with these `axes`, turned to the `wanted` ones. Those that it lacks have length 1."""
    present = [axis for axis in axes if axis]
    array = jnp.reshape(array, [axis.size for axis in present])
    array = jnp.transpose(array, [present.index(axis) for axis in wanted if axis in present])
    return array.reshape([axis.size if axis in present else 1 for axis in wanted])


def arranged(array: Any, axes: Axes, stack: Sequence[Axis | None], *groups: Sequence[Axis]) -> Array:
    """`aligned` and broadcast to the axes `stack`, and then to one axis for each group."""
    wanted = [*stack, *(axis for group in groups for axis in group)]
    whole = jnp.broadcast_to(aligned(array, axes, wanted), [axis.size if axis else 1 for axis in wanted])
    return whole.reshape((*whole.shape[: len(stack)], *(size_of(group) for group in groups)))


def size_of(group: Sequence[Axis]) -> int:
    """How many entries these axes span."""
    return int(np.prod([axis.size for axis in group]))


def exponent(view: View) -> float | None:
    """The constant power that a view is of its first operand, if it is one."""
    if view.name == "pow":
        return view.operands()[1].number
    if view.name == "integer_pow":
        return float(view.params["y"])
    return {"square": 2.0, "sqrt": 0.5, "rsqrt": -0.5}.get(view.name)
