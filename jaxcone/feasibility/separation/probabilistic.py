"""Section 6.4: deep separation for a general semidefinite system, by the rescaled perceptron itself."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcone.backend.loops import while_loop
from jaxcone.cones import PSD, SecondOrder
from jaxcone.core.inputs import expect_flag
from jaxcone.core.numerics import unit
from jaxcone.core.pytrees import record, settings
from jaxcone.feasibility.separation import variable
from jaxcone.feasibility.separation.answer import Separation, answer
from jaxcone.feasibility.separation.search import Oracles, PhaseConstants, advance, begin, visit_bound
from jaxcone.feasibility.separation.second_order import SingularFactors, deep_second_order, factorize
from jaxcone.feasibility.separation.stack import BlockStack, worst_of
from jaxcone.linalg.dense import Dense

_UPDATES_PER_EIGENVALUE = 100


@settings
class Probabilistic:
    """The paper's (1/2, δ) oracle for `PSD`. A separation is always right. An acceptance may be wrong.

    It runs the rescaled perceptron on system (17) for a matrix w: a second-order cone that asks Aᵀw to separate to a
    depth of t/2, and w ⪰ 0, kept by the Update Algorithm. It accepts if T̂ visits to Step 4(a) find no w. The paper
    counts iterations, but on a system with no solution an iteration need not end, and its proof bounds the visits. The
    n in T̂ is the dimension of w.

    Attributes:
        failure: δ, the chance of a wrong acceptance. Within `RescaledPerceptron` it is that of the whole run, shared
            out by `failure_schedule`.
        condition: L, an upper bound on the condition measure of A. `RescaledPerceptron` starts from it, and doubles
            it whenever a run outlasts the bound of Theorem 5.1.
        paper: use the constants of the proof, with which an acceptance takes 4096 ln(1/δ) visits or more. The
            default ones are measured, not proved.
    """

    needs_key: ClassVar[bool] = True

    _: dataclasses.KW_ONLY
    failure: float = 0.01
    condition: float = 100.0
    paper: bool = False

    def __post_init__(self) -> None:
        expect_flag("paper", self.paper)
        if not (isinstance(self.failure, numbers.Real) and 0 < float(self.failure) < 1):
            raise ValueError(f"failure: got {self.failure!r}, expected a Python number between 0 and 1")
        if not (isinstance(self.condition, numbers.Real) and 1 <= float(self.condition) < math.inf):
            raise ValueError(f"condition: got {self.condition!r}, expected a finite Python number, at least 1")


def failure_schedule(visit: Any, *, failure: Any, sigma: Any, unknowns: int, alpha: Any = 0.5) -> Array:
    """pᵢ = 3δα²σ²/(10 i² ln n): the failure probability of each oracle call during the i-th visit to Step 4(a).

    Over a whole run the chance that any call fails is then below δ/2.

    Args:
        visit: i, from 1.
        failure: δ.
        sigma: the depth that the oracle is asked for.
        unknowns: n.
        alpha: the fraction of that depth to which it separates.
    """
    visit = jnp.asarray(visit)
    visit = visit if jnp.issubdtype(visit.dtype, jnp.floating) else visit.astype(float)
    return 0.3 * failure * (alpha * sigma / visit) ** 2 / math.log(max(unknowns, 2))


def auxiliary_width(t: Any, k: int, condition: Any) -> Any:
    """Proposition 6.1: if x can be separated to a depth of t, system (17) at t/2 is at least this wide."""
    return t / (6 * math.sqrt(k) * condition)


def hermitian_basis(k: int, dtype: Any) -> Array:
    """An orthonormal basis of the symmetric, or Hermitian, matrices, as a linear map of shape `(k, k, dimension)`."""
    rows, columns = np.triu_indices(k)
    upper = np.zeros((k, k, len(rows)))
    upper[rows, columns, np.arange(len(rows))] = 1
    basis = upper + upper.swapaxes(0, 1)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        basis = np.concatenate([basis, 1j * (upper - upper.swapaxes(0, 1))[..., rows != columns]], -1)
    return jnp.asarray(basis / np.linalg.norm(basis, axis=(0, 1)), dtype)


@record
class _Auxiliary(Oracles):
    """The oracles of system (17), in the coordinates of w."""

    depth: BlockStack
    factors: SingularFactors
    matrix: BlockStack

    def interior(self, x: Array, B: Array) -> Separation:
        return worst_of([self.depth, self.matrix], x)

    def deep(self, x: Array, t: float, B: Array, key: Array, visit: Array) -> Separation:
        return deep_second_order(self.depth.A[0], self.factors, x, t)

    def update(self, x: Array, t: float) -> Array:
        A = self.matrix.A[0]
        return variable.update(self.matrix.cone, A, x, t, _UPDATES_PER_EIGENVALUE * len(A))[0]

    def rescaled(self, direction: Array) -> "_Auxiliary":
        depth = self.depth.rescaled(direction)
        return _Auxiliary(depth, factorize(depth.A[0]), self.matrix.rescaled(direction))


def deep_probabilistic(
    blocks: BlockStack, x: Array, t: Any, key: Array, *, failure: Any, condition: Any, paper: bool
) -> Separation:
    """Accept the unit vector x, wrongly with probability at most `failure`, or separate it to a depth of t/2."""
    count, k = blocks.A.shape[:2]
    basis = hermitian_basis(k, blocks.A.dtype)
    size = basis.shape[-1]
    constants = PhaseConstants.of(size, paper=paper, alpha=0.5)
    visits = visit_bound(size, auxiliary_width(t, k, condition), failure / count, paper=paper)
    # The slack keeps a solution on the boundary deep enough after rounding.
    depth = t / 2 * (1 + float(jnp.finfo(x.dtype).eps) ** 0.25)

    def separate(block: tuple[Array, Array]) -> Separation:
        A, key = block
        transpose = jax.vmap(Dense(A).adjoint, -1, -1)(basis)
        cone = BlockStack.of(SecondOrder(), jnp.concatenate([-(x @ transpose)[None], depth * transpose]))
        first = begin(_Auxiliary(cone, factorize(cone.A[0]), BlockStack.of(PSD(), basis)), size, x.dtype, key)
        inside = blocks.cone.eigenvalues(Dense(A).apply(x)).min() >= 0
        last = while_loop(
            lambda search: ~inside & ~search.cut.accepted & (search.visits.astype(x.dtype) <= visits),
            lambda search: advance(search, constants),
            first,
        )
        w = blocks.cone.spectral_map(lambda values: jnp.maximum(values, 0), Dense(basis).apply(last.point))
        d = Dense(A).adjoint(w)
        separated = unit(d)[0] @ x < -t / 2
        return answer(~separated & ~last.cut.accepted, separated, d, w)

    return blocks.one_of(x, lax.map(separate, (blocks.A, jax.random.split(key, count))))
