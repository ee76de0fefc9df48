"""For each linear operation, which entries of its operands reach which entries of its results.

The entries of all operands are numbered in one run. An operation that only moves entries is simply applied to those
numbers.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxcone.modelling.dependence import Dependence
from jaxcone.modelling.host import evaluated

Links = tuple[np.ndarray, np.ndarray]
"""Entries of a result, and the numbers of the operands' entries that reach them. −1 is none."""

_LARGEST_KERNEL = 1024


class Use(NamedTuple):
    """One equation of a jaxpr with its operands, of which those at the places `data` are summed or moved."""

    equation: Any
    operands: Sequence[Dependence]
    data: Sequence[int]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape

    @property
    def entries(self) -> np.ndarray:
        """The numbers of the first result's entries, in its shape."""
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def numbers(self, place: int) -> np.ndarray:
        """The numbers of one operand's entries, in its shape."""
        first, wanted = sum(operand.size for operand in self.operands[:place]), self.operands[place]
        return np.arange(first, first + wanted.size, dtype=np.int32).reshape(wanted.shape)

    @property
    def is_known(self) -> bool:
        """Whether all the other operands, such as indices and masks, have known values."""
        return all(operand.value is not None for k, operand in enumerate(self.operands) if k not in self.data)


def _entrywise(use: Use) -> list[Links]:
    sources = np.stack([np.broadcast_to(use.numbers(k), use.shape) for k in use.data])
    return [(use.entries[None], sources)]


def _moved(use: Use) -> list[Links] | None:
    primitive, settings = use.equation.primitive, use.equation.params
    if not use.is_known:
        return _entrywise(use) if primitive is lax.select_n_p else None
    operands = [use.numbers(k) if k in use.data else operand.value for k, operand in enumerate(use.operands)]
    moved = evaluated(use.equation, operands, **({"fill_value": -1} if "fill_value" in settings else {}))
    return [(np.arange(one.size), np.ravel(one)) for one in map(np.asarray, moved)]


def _scaled(use: Use) -> list[Links]:
    """The links of a product with a constant, in which the zeros of an array count and a scalar's value does not."""
    ((entries, sources),), other = _entrywise(use), use.operands[1 - use.data[0]]
    masks = use.equation.primitive is lax.mul_p and other.shape
    return [(entries, np.where(other.nonzero, sources, -1) if masks else sources)]


def _summed(use: Use) -> list[Links]:
    axes = use.equation.params["axes"]
    return [(np.expand_dims(use.entries, axes), use.numbers(0))]


def _scattered(use: Use) -> list[Links] | None:
    if not use.is_known:
        return None
    settings, (old, indices, new) = use.equation.params, use.operands

    def add(updates: Any) -> Any:
        return lax.scatter_add(
            np.zeros(old.shape), indices.value, updates, settings["dimension_numbers"], mode=settings["mode"]
        )

    # The transpose gathers, and so tells each update where it lands.
    with jax.enable_x64(True):
        (targets,) = jax.vjp(add, np.zeros(new.shape))[1](use.entries + 1.0)
    targets, kept = np.asarray(targets).astype(int).ravel() - 1, use.numbers(0).ravel()
    if use.equation.primitive is lax.scatter_p:
        kept[targets[targets >= 0]] = -1
    landed = np.where(targets >= 0, use.numbers(2).ravel(), -1)
    return [(np.append(use.entries, targets), np.append(kept, landed))]


def by_contraction(array: np.ndarray, dimension_numbers: Any, side: int) -> np.ndarray:
    """An operand of `dot_general` with its axes as batch, free and contracted."""
    contracted, batch = (list(pair[side]) for pair in dimension_numbers)
    groups = batch, [axis for axis in range(array.ndim) if axis not in batch + contracted], contracted
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(shape)


def _contracted(use: Use) -> list[Links]:
    (side,), layout = use.data, use.equation.params["dimension_numbers"]
    numbers = by_contraction(use.numbers(side), layout, side)
    factor = by_contraction(use.operands[1 - side].nonzero, layout, 1 - side)
    batch, other, inner = np.nonzero(factor)
    free = numbers.shape[1], factor.shape[1]
    entries = use.entries.reshape(len(numbers), *free[:: -1 if side else 1])
    return [(entries[batch, other, :] if side else entries[batch, :, other], numbers[batch, :, inner])]


def _by_bcoo(use: Use) -> list[Links] | None:
    (values, indices, _), ((left, right), (batch, _)) = use.operands, use.equation.params["dimension_numbers"]
    if list(use.data) != [2] or indices.value is None or batch or len(left) != 1 or indices.shape != (values.size, 2):
        return None
    places = indices.value[np.all(indices.value < use.equation.params["lhs_spinfo"].shape, 1)]
    return [(use.entries[places[:, 1 - left[0]]], np.moveaxis(use.numbers(2), right[0], 0)[places[:, left[0]]])]


def _convolved(use: Use) -> list[Links] | None:
    """The links of a convolution, tap by tap: with a single 1 in its kernel it only moves entries."""
    (side,) = use.data
    kernel = use.operands[1 - side]
    if kernel.size > _LARGEST_KERNEL:
        return None
    settings, taps = use.equation.params | {"preferred_element_type": None}, np.flatnonzero(kernel.nonzero)

    def moved(tap: Any) -> Any:
        return use.equation.primitive.bind(*(use.numbers(side) + 1.0, tap)[:: -1 if side else 1], **settings)

    with jax.enable_x64(True):
        sources = np.asarray(jax.vmap(moved)(np.eye(kernel.size)[taps].reshape(-1, *kernel.shape)))
    return [(use.entries[None], sources.round().astype(int) - 1)]


class Rule(NamedTuple):
    """How one linear primitive is followed.

    Attributes:
        links: finds them for each result, or gives None if any entry may reach any other.
        parameters: the names of those that `links` understands. An equation that sets another is refused.
        data: the operands in which the primitive is linear together. None is either one of the first two.
    """

    links: Callable[[Use], list[Links] | None]
    parameters: str = ""
    data: slice | None = slice(None)


_PLAIN = ("add", "add_any", "sub", "neg", "copy", "copy_p", "real", "imag", "complex", "jaxcone_stored")
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
_PRODUCT = "dimension_numbers precision preferred_element_type"
_WINDOW = "window_strides padding lhs_dilation rhs_dilation feature_group_count batch_group_count"

RULES: dict[str, Rule] = {
    **dict.fromkeys(_PLAIN, Rule(_entrywise)),
    "conj": Rule(_entrywise, "input_dtype"),
    "convert_element_type": Rule(_entrywise, "new_dtype weak_type"),
    "name": Rule(_entrywise, "name"),
    "pvary": Rule(_entrywise, "axes"),
    "sharding_constraint": Rule(_entrywise, "layout context_mesh unconstrained_dims"),
    "broadcast_in_dim": Rule(_moved, "shape broadcast_dimensions"),
    "concatenate": Rule(_moved, "dimension"),
    "pad": Rule(_moved, "padding_config"),
    "reshape": Rule(_moved, "new_sizes dimensions"),
    "slice": Rule(_moved, "start_indices limit_indices strides"),
    "split": Rule(_moved, "sizes axis"),
    "tile": Rule(_moved, "reps"),
    "transpose": Rule(_moved, "permutation"),
    **dict.fromkeys(("rev", "squeeze"), Rule(_moved, "dimensions")),
    **dict.fromkeys(("stack", "unstack"), Rule(_moved, "axis")),
    "dynamic_slice": Rule(_moved, "slice_sizes", slice(1)),
    "dynamic_update_slice": Rule(_moved, data=slice(2)),
    "gather": Rule(_moved, f"{_INDEXING} slice_sizes fill_value", slice(1)),
    "select_n": Rule(_moved, data=slice(1, None)),
    "scatter": Rule(_scattered, _INDEXING, slice(0, None, 2)),
    **dict.fromkeys(("scatter-add", "scatter-sub"), Rule(_scattered, f"{_INDEXING} update_jaxpr", slice(0, None, 2))),
    "reduce_sum": Rule(_summed, "axes"),
    "cumsum": Rule(lambda _: None, "axis reverse"),  # Its links are too many to list. `slopes.py` follows it.
    "div": Rule(_scaled, data=slice(1)),
    "mul": Rule(_scaled, "out_dtype", None),
    "dot_general": Rule(_contracted, _PRODUCT, None),
    "conv_general_dilated": Rule(_convolved, f"{_PRODUCT} {_WINDOW}", None),
    "bcoo_dot_general": Rule(_by_bcoo, f"{_PRODUCT} lhs_spinfo", slice(2, None)),
}
