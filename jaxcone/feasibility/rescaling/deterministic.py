"""Rescaling by the most used row, on the orthant.

Both methods follow Li and Terlaky, "An Example with Decreasing Largest Inscribed Ball for Deterministic Rescaling
Algorithms". The first is Peña and Soheili's. Each phase is the plain method, run on the rescaled rows.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcone.backend.loops import only_if
from jaxcone.cones import Nonnegative
from jaxcone.core.inputs import expect_flag
from jaxcone.core.pytrees import settings
from jaxcone.core.status import Status, first_status
from jaxcone.feasibility.methods.base import DualTrial, Trial
from jaxcone.feasibility.methods.perceptrons import Perceptron
from jaxcone.feasibility.methods.problem import Element, Feasibility, Rows, flatten, unflatten
from jaxcone.feasibility.methods.von_neumann import VonNeumann, VonNeumannState
from jaxcone.feasibility.rescaling.base import RescalingMethod, check_count
from jaxcone.feasibility.separation.stack import BlockStack, dilate
from jaxcone.linalg.dense import Dense


class PhaseState(NamedTuple):
    """A plain method's progress on the rows D A B.

    Attributes:
        rows: the rescaled unit rows.
        rescaling: B, up to a scalar, so that it can neither overflow nor vanish.
        scales: the diagonal of D, up to a scalar.
        inner: the plain method's state.
        uses: how much each row has been used in this phase.
        steps: how many this phase has taken.
        row: the row of the latest rescaling, or −1.
        trial: the point, on the original system.
        dual: the best weights on the original rows so far, or None from a perceptron.
    """

    rows: BlockStack
    rescaling: Array
    scales: Array
    inner: Any
    uses: Array
    steps: Array
    rescalings: Array
    row: Array
    trial: Trial
    misses: Array
    dual: Any = None


def _on_rows(problem: Feasibility, rows: BlockStack) -> Feasibility:
    return dataclasses.replace(problem, operator=Rows((Dense(rows.A),)), cone=(rows.cone,), active=(rows.active,))


@settings
class _ByHeaviestRow(RescalingMethod):
    """Run a phase, halve space along the row that it used most (formula 1), normalise the rows, and repeat."""

    only_cones: ClassVar[Any] = (Nonnegative,)

    _: dataclasses.KW_ONLY
    paper: bool = False
    phase_steps: int | None = None

    def __post_init__(self) -> None:
        expect_flag("paper", self.paper)
        check_count("phase_steps", self.phase_steps)

    @abc.abstractmethod
    def _begin_phase(self, rescaled: Feasibility) -> Any:
        """The plain method's first state."""

    @abc.abstractmethod
    def _advance(self, rescaled: Feasibility, state: PhaseState) -> tuple[Any, Array]:
        """The plain method's next state, and the rows' uses."""

    @abc.abstractmethod
    def _short_phase(self, n: int) -> int:
        """The measured length of the first phases."""

    def default_max_steps(self, problem: Feasibility) -> int:
        n, rows = problem.matrix[0].shape[-1], sum(active.size for active in problem.active)
        phase = self.phase_steps or (6 * n * rows**2 if self.paper else 4 * self._short_phase(n))
        return max(super().default_max_steps(problem), 64 * n * phase)

    def _phase_length(self, problem: Feasibility, state: PhaseState) -> Any:
        n = len(state.rescaling)
        if self.phase_steps is not None:
            return self.phase_steps
        length = 6 * n * problem.rank**2
        if not self.paper:
            # A short phase can pick poor rows for ever, so it grows towards the length for which there is a proof.
            doublings = (state.rescalings // (16 * n)).astype(problem.dtype)
            length = jnp.minimum(length, self._short_phase(n) * 2**doublings)
        return jnp.round(jnp.minimum(length, 2**30)).astype(jnp.int32)

    def init(self, problem: Feasibility) -> PhaseState:
        n, zero = problem.matrix[0].shape[-1], jnp.int32(0)
        rows = BlockStack.of(Nonnegative(), flatten(problem.matrix, n), flatten(problem.active), problem.floor)
        inner, unused = self._begin_phase(_on_rows(problem, rows)), jnp.zeros_like(rows.norms)
        B, trial = jnp.eye(n, dtype=problem.dtype), Trial.at(problem, inner.trial.x)
        return PhaseState(rows, B, 1 / rows.norms, inner, unused, zero, zero, zero - 1, trial, zero)

    def step(self, problem: Feasibility, state: PhaseState) -> PhaseState:
        def rescale(state: PhaseState) -> PhaseState:
            row = jnp.argmax(state.uses).astype(jnp.int32)
            rows, B = state.rows.rescaled(state.rows.A[row], 0.5), dilate(state.rescaling, state.rows.A[row], 0.5)
            scales = jnp.where((rows.A != 0).any(-1), state.scales / rows.norms, state.scales)
            return state._replace(
                rows=rows,
                rescaling=B / jnp.abs(B).max(),
                scales=jnp.maximum(scales / scales.max(), jnp.finfo(B.dtype).eps ** 2),
                inner=self._begin_phase(_on_rows(problem, rows)),
                uses=jnp.zeros_like(state.uses),
                steps=jnp.zeros_like(state.steps),
                rescalings=state.rescalings + 1,
                row=row,
            )

        state = only_if(state.steps >= self._phase_length(problem, state), rescale, state)
        inner, uses = self._advance(_on_rows(problem, state.rows), state)
        trial = Trial.at(problem, state.rescaling @ inner.trial.x, state.trial)
        misses = state.misses + (inner.trial.margin > problem.floor).astype(jnp.int32)
        return state._replace(inner=inner, uses=uses, steps=state.steps + 1, trial=trial, misses=misses)

    def observe(self, problem: Feasibility, state: PhaseState) -> dict[str, Array]:
        figures = {"rescalings": state.rescalings, "rescaling": state.rescaling, "row": state.row, "uses": state.uses}
        return {"margin": state.trial.margin} | figures


@settings
class DeterministicRescaledPerceptron(_ByHeaviestRow):
    """Peña and Soheili's method: a greedy perceptron phase, then halve space along the row that it used most.

    With the paper's phases it finds a point after O(n log(1/ρ)) rescalings, although one rescaling may lessen the
    width. It proves no infeasibility. The history has `margin`, `rescalings`, `rescaling` (the n × n matrix B, up to a
    scalar: the phase works on the unit rows of AB), `row` (of the latest rescaling) and `uses` (of each row).

    Attributes:
        paper: phases of 6·n·m² steps, for m rows and n unknowns. Otherwise they start at the measured
            length 4n, and double after every 16n rescalings until they reach the paper's.
        phase_steps: a length of your own.
    """

    def _short_phase(self, n: int) -> int:
        return 4 * n

    def _begin_phase(self, rescaled: Feasibility) -> Any:
        return Perceptron().init(rescaled)

    def _advance(self, rescaled: Feasibility, state: PhaseState) -> tuple[Any, Array]:
        row = jnp.argmin(state.inner.trial.spectrum.values)
        return Perceptron().step(rescaled, state.inner), state.uses.at[row].add(1)


@settings
class RescaledVonNeumann(_ByHeaviestRow):
    """Li and Terlaky's Algorithm 1: a von Neumann phase, then halve space along the row of the largest weight.

    It ends with a point or a certificate. No bound on its steps is known. Its history is that of
    `DeterministicRescaledPerceptron`, with the weights for `uses`, and also has `residual` (the best on the original
    rows) and `rescaled_residual`.

    Attributes:
        paper: phases of 6·n·m² steps, for m rows and n unknowns, and a stop only when the rescaled residual is below
            tol/2ᵗ after t rescalings (Lemma 1). Otherwise phases start at the measured length 4n(n + 4) and double
            after every 16n rescalings, and it stops as soon as the residual on the original rows is below tol.
        phase_steps: a length of your own.
        start: the row that has all the weight when a phase begins, or None for equal weights.
    """

    _: dataclasses.KW_ONLY
    start: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("start", self.start, 0)

    def _short_phase(self, n: int) -> int:
        return 4 * n * (n + 4)

    def _begin_phase(self, rescaled: Feasibility) -> VonNeumannState:
        if self.start is None:
            return VonNeumann().init(rescaled)
        (active,), (center,) = rescaled.active, rescaled.center()
        if self.start >= len(active):
            raise ValueError(f"start: got {self.start}, expected the index of one of the {len(active)} rows")
        weights = (jnp.where(active[self.start], jnp.zeros_like(center).at[self.start].set(1), center),)
        return VonNeumannState(Trial.at(rescaled, rescaled.operator.adjoint(weights)), weights)

    def _advance(self, rescaled: Feasibility, state: PhaseState) -> tuple[Any, Array]:
        inner = VonNeumann().step(rescaled, state.inner)
        return inner, inner.weights[0]

    def init(self, problem: Feasibility) -> PhaseState:
        state = super().init(problem)
        return state._replace(dual=_on_original_rows(problem, state))

    def step(self, problem: Feasibility, state: PhaseState) -> PhaseState:
        state = super().step(problem, state)
        return state._replace(dual=state.dual.improved(_on_original_rows(problem, state)))

    def done(self, problem: Feasibility, state: PhaseState) -> Array:
        rescaled, proved = state.inner.trial.norm, problem.is_certificate(state.dual.residual)
        if self.paper:
            proved &= rescaled <= problem.tol * 0.5 ** state.rescalings.astype(problem.dtype)
        exhausted = rescaled < jnp.finfo(problem.dtype).eps ** 2
        cases = (proved, Status.INFEASIBLE), (exhausted, Status.INACCURATE)
        return first_status(*cases, default=super().done(problem, state))

    def observe(self, problem: Feasibility, state: PhaseState) -> dict[str, Array]:
        residuals = {"residual": state.dual.residual, "rescaled_residual": state.inner.trial.norm}
        return super().observe(problem, state) | residuals

    def certificate(self, problem: Feasibility, state: PhaseState) -> Element:
        return state.dual.weights


def _on_original_rows(problem: Feasibility, state: PhaseState) -> DualTrial:
    """The weights of von Neumann's phase as weights on the original rows, by formula (4)."""
    weights = state.scales * state.inner.weights[0]
    return DualTrial.at(problem, unflatten(weights / weights.sum(), problem.operator.shapes))
