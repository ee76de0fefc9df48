"""The oracles of a product of cones: each leaf's own, combined as in Remark 6.1."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.cones import PSD, SecondOrder
from jaxcone.core.pytrees import record, static
from jaxcone.feasibility.separation.answer import Separation, answer, combine
from jaxcone.feasibility.separation.direct import Direct, deep_direct
from jaxcone.feasibility.separation.probabilistic import Probabilistic, deep_probabilistic, failure_schedule
from jaxcone.feasibility.separation.search import Oracles
from jaxcone.feasibility.separation.second_order import SingularFactors, deep_second_order, factorize
from jaxcone.feasibility.separation.stack import BlockStack, real_coordinates, worst_of
from jaxcone.feasibility.separation.variable import Update, update

_MOVES = 50
"""The most moves of the Update Algorithm in one step, for each eigenvalue."""


def check_semidefinite(oracle: Any, *others: type) -> None:
    """Raise unless `oracle` names a deep oracle for `PSD`, or one of the `others`."""
    if not isinstance(oracle, (Direct, Probabilistic, *others)):
        names = " or ".join(f"{kind.__name__}()" for kind in (Direct, Probabilistic, *others))
        raise TypeError(f"semidefinite: got {oracle!r}, expected {names} from jaxcone.oracles")


@record
class Product(Oracles):
    """The oracles of F = {x : Ax in K}, which follow the rescalings by rescaling A.

    A cone with no oracle of its own gets the direct one.

    Attributes:
        factors: for each leaf, what its deep oracle prepares once for each rescaling.
        span: orthonormal or zero rows that span those of A, or None. Random starts are projected onto them, since a
            stretch along the null space of A gains nothing and spends precision.
        condition: the probabilistic oracle's present L.
    """

    leaves: tuple[BlockStack, ...]
    factors: tuple[SingularFactors | None, ...]
    semidefinite: Direct | Probabilistic | Update = static()
    condition: Array
    span: Array | None = None

    @classmethod
    def of(cls, leaves: Sequence[BlockStack], semidefinite: Direct | Probabilistic | Update) -> "Product":
        """Prepare the oracles of these leaves."""
        condition = float(semidefinite.condition) if isinstance(semidefinite, Probabilistic) else 1.0
        return cls(tuple(leaves), _prepare(leaves), semidefinite, jnp.asarray(condition, leaves[0].norms.dtype))

    def within_rows(self, negligible: Array) -> "Product":
        """The oracles with their `span`, in which singular values up to `negligible` count as zero."""
        rows = jnp.concatenate([real_coordinates(leaf.A, leaf.A.shape[-1]) for leaf in self.leaves])
        _, values, span = jnp.linalg.svd(jnp.linalg.qr(rows, mode="r"), full_matrices=False)
        return dataclasses.replace(self, span=jnp.where(values[:, None] > negligible * values[0], span, 0))

    @property
    def alpha(self) -> float:
        """The fraction of the depth asked for to which the deep oracle separates."""
        return 1.0 if all(leaf.cone.axes == 0 for leaf in self.leaves) else 0.5

    @property
    def random_leaves(self) -> list[int]:
        """The leaves whose oracle may accept wrongly."""
        random = isinstance(self.semidefinite, Probabilistic)
        return [place for place, leaf in enumerate(self.leaves) if random and isinstance(leaf.cone, PSD)]

    def separate(self, x: Array, t: Any, key: Any, failure: Any) -> Separation:
        """Deep separation of the unit vector x, which accepts wrongly with probability at most `failure`."""
        answers = []
        for place, (leaf, factors) in enumerate(zip(self.leaves, self.factors, strict=True)):
            if leaf.cone.axes == 0:
                found = leaf.deep_by_rows(x, t)
            elif factors is not None:
                found = leaf.one_of(x, jax.vmap(deep_second_order, (0, 0, None, None))(leaf.A, factors, x, t))
            elif self._is_updated(leaf):
                # The leaf's eigenvector cuts x off if its updates ran out, or if those of another leaf undid them.
                cut = leaf.worst(x)[1]
                found = answer(cut.direction @ x > -t / 2, cut.direction @ x <= -t / 2, cut.direction, cut.weights)
            elif isinstance(self.semidefinite, Probabilistic) and place in self.random_leaves:
                seed, share = jax.random.fold_in(key, place), failure / len(self.random_leaves)
                paper = self.semidefinite.paper
                found = deep_probabilistic(leaf, x, t, seed, failure=share, condition=self.condition, paper=paper)
            else:
                found = deep_direct(leaf, x, t)
            answers.append(found)
        return combine(x, answers)

    def interior(self, x: Array, B: Any = None) -> Separation:
        return worst_of(self.leaves, x)

    def deep(self, x: Array, t: float, B: Array, key: Array, visit: Array) -> Separation:
        total = float(self.semidefinite.failure) if isinstance(self.semidefinite, Probabilistic) else 0.0
        failure = failure_schedule(visit.astype(x.dtype), failure=total, sigma=t, unknowns=x.size)
        return self.separate(x, t, key, failure)

    def update(self, x: Array, t: float) -> Array:
        x = x if self.span is None else (self.span @ x) @ self.span
        for leaf in filter(self._is_updated, self.leaves):
            sigma = t if self.semidefinite == Update(reflect=True) else None
            x = update(leaf.cone, leaf.A, x, sigma, _MOVES * len(leaf.A) * leaf.A.shape[1])[0]
        return x

    def _is_updated(self, leaf: BlockStack) -> bool:
        return isinstance(self.semidefinite, Update) and isinstance(leaf.cone, PSD)

    def rescaled(self, direction: Array) -> "Product":
        leaves = tuple(leaf.rescaled(direction) for leaf in self.leaves)
        return dataclasses.replace(self, leaves=leaves, factors=_prepare(leaves))


def _prepare(leaves: Sequence[BlockStack]) -> tuple[SingularFactors | None, ...]:
    return tuple(jax.vmap(factorize)(leaf.A) if isinstance(leaf.cone, SecondOrder) else None for leaf in leaves)
