"""A model's two functions, traced and checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.backend.jaxprs import Body, trace
from jaxcone.backend.varying import all_varying_axes, array_type, vary
from jaxcone.cones import Zero
from jaxcone.core.inputs import as_array, describe
from jaxcone.core.pytrees import PyTree, flattened
from jaxcone.modelling.constraints import Constraint
from jaxcone.modelling.unknown import Unknown

Objective = Callable[[PyTree], Any]
Constraints = Callable[[PyTree], PyTree] | None


class Outline(NamedTuple):
    """The structure of a model. It is hashable.

    Attributes:
        constraints: that of the pair of pytrees of the constraints' expressions and of their cones.
        complex_leaves: the expressions that are complex equalities, each held as real and imaginary parts.
        varying: the axes of a `shard_map` over which the unknown varies.
    """

    unknown: Unknown
    constraints: Any
    complex_leaves: tuple[int, ...]
    maximize: bool
    varying: frozenset[Any]

    @property
    def zero(self) -> Array:
        """The unknown's vector at 0."""
        return vary(jnp.zeros(self.unknown.size, self.unknown.dtype), self.varying)

    @property
    def expressions(self) -> int:
        """The number of the constraints' expressions."""
        return self.constraints.children()[0].num_leaves

    @property
    def names(self) -> list[str]:
        """What errors call the objective, and then each leaf of the constraints."""
        leaves = jax.tree.leaves_with_path(self.constraints.unflatten(range(self.constraints.num_leaves)))
        return ["objective", *(f"constraints{jax.tree_util.keystr(path[1:])}" for path, _ in leaves)]

    def as_complex(self, element: PyTree) -> PyTree:
        """A slack or a dual, with the two parts of each complex equality joined."""
        return self._mapped(lambda parts: jax.lax.complex(parts[..., 0], parts[..., 1]), element)

    def as_real(self, element: PyTree) -> PyTree:
        """The inverse of `as_complex`."""
        return self._mapped(_parts, element)

    def _mapped(self, function: Callable[[Array], Array], element: PyTree) -> PyTree:
        leaves, structure = flattened(element)
        return structure.unflatten(function(one) if k in self.complex_leaves else one for k, one in enumerate(leaves))


class Model(NamedTuple):
    """The objective and the constraints as functions of the unknown's vector, with flat results."""

    outline: Outline
    objective: Body
    constraints: Body

    @classmethod
    def of(
        cls,
        objective: Objective,
        constraints: Constraints,
        like: PyTree,
        maximize: bool,
        varying: frozenset[Any] = frozenset(),
    ) -> "Model":
        """Trace the functions. Inside `shard_map` the unknown varies over `varying`, and wherever their results do."""
        for name, function in (("objective", objective), ("constraints", constraints)):
            if not (callable(function) or (function is None and name == "constraints")):
                raise TypeError(f"{name}: got {describe(function)}, expected a function of the unknown")
        unknown, complex_leaves = Unknown.of(like), list[int]()

        def real_constraints(x: Array) -> tuple[PyTree, PyTree]:
            expressions, cones = _expressions_and_cones(constraints and constraints(unknown.shaped(x)))
            leaves, structure = flattened(expressions)
            for place, cone in enumerate(structure.flatten_up_to(cones)):
                if isinstance(cone, Zero) and jnp.iscomplexobj(leaves[place]):
                    complex_leaves.append(place)
                    leaves[place] = _parts(leaves[place])
            return structure.unflatten(leaves), cones

        kind = array_type((unknown.size,), unknown.dtype, varying)
        with jax.default_matmul_precision("highest"):
            cost, _ = trace(lambda x: _checked_objective(objective(unknown.shaped(x)), unknown.dtype), kind)
            limits, shapes = trace(real_constraints, kind)
        # A derivative in an unknown that does not vary would be summed over the devices.
        if more := all_varying_axes([atom.aval for body in (cost, limits) for atom in body.jaxpr.outvars]) - varying:
            return cls.of(objective, constraints, like, maximize, varying | more)
        return cls(Outline(unknown, jax.tree.structure(shapes), tuple(complex_leaves), maximize, varying), cost, limits)


def _parts(array: Array) -> Array:
    return jnp.stack([jnp.real(array), jnp.imag(array)], -1)


def _checked_objective(value: Any, dtype: Any) -> Array:
    if jnp.iscomplexobj(value := as_array("objective", value, allow_complex=True)):
        raise TypeError(f"objective: got dtype {value.dtype}, expected a real number; take its .real")
    if value.shape:
        raise ValueError(f"objective: got shape {value.shape}, expected a scalar")
    return value if jnp.issubdtype(value.dtype, jnp.floating) and not value.weak_type else value.astype(dtype)  # type: ignore[attr-defined]


def _expressions_and_cones(constraints: PyTree) -> tuple[PyTree, PyTree]:
    found, structure = jax.tree.flatten_with_path(constraints, is_leaf=lambda node: isinstance(node, Constraint))
    for path, leaf in found:
        if not isinstance(leaf, Constraint):
            raise TypeError(
                f"constraints{jax.tree_util.keystr(path)}: got {describe(leaf)}, expected the result of jc.equal, "
                "jc.at_most, jc.at_least, jc.between, jc.norm_at_most or jc.within"
            )
    expressions, cones = ([getattr(leaf, field) for _, leaf in found] for field in ("expression", "cone"))
    return jax.tree.unflatten(structure, expressions), jax.tree.unflatten(structure, cones)
