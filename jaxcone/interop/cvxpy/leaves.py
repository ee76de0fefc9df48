"""Maps between the parameters, variables and constraints that a user wrote and the vectors of CVXPY's cone program.

CVXPY's reductions split complex leaves, keep one triangle of a symmetric one, and so on. They do it in NumPy, and each
entry that comes out is a multiple of one that went in. So two trial vectors tell the whole map, for every attribute.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from jax import Array, lax

from jaxcone.core.inputs import as_array, expect_shape, with_precision


class Selection(NamedTuple):
    """The linear map `weights * vector[places]`, with a second such term for an imaginary part. Place −1 holds 0."""

    parts: list[tuple[np.ndarray, np.ndarray]]

    def __call__(self, vector: Array) -> Array:
        vector = jnp.pad(vector, (0, 1))
        parts = [vector[places] * np.asarray(weights, vector.dtype) for places, weights in self.parts]
        return parts[0] if len(parts) == 1 else lax.complex(*parts)

    def reading(self, places: np.ndarray, weights: np.ndarray) -> "Selection":
        """This map as a function of another vector, of which this one's is `weights * vector[places]`."""
        places, weights = np.append(places, -1), np.append(weights, 0)
        return Selection([(places[index], factors * weights[index]) for index, factors in self.parts])


def selections(function: Callable[[np.ndarray], list[Any]], size: int, names: Sequence[str]) -> list[Selection]:
    """Each output of a linear NumPy `function` of a vector, as a map that JAX can trace."""
    trial = np.random.default_rng(0).uniform(1, 2, size)
    outputs = [function(vector) for vector in (np.ones(size), np.arange(1.0, size + 1), trial)]
    found = []
    for name, *values in zip(names, *outputs, strict=True):
        arrays = np.stack([value.toarray() if scipy.sparse.issparse(value) else value for value in values])
        parts = []
        for weights, numbered, expected in (arrays.real, arrays.imag) if np.iscomplexobj(arrays) else (arrays,):
            numbers = np.rint(numbered / np.where(weights == 0, 1, weights)).astype(int)
            places = np.where(weights == 0, -1, np.clip(numbers, 0, size) - 1)
            if not np.allclose(weights * np.append(trial, 0)[places], expected, rtol=1e-12, atol=0):
                raise ValueError(f"{name}: CVXPY rewrites it in a way that a layer cannot undo")
            parts.append((places, np.asarray(weights)))
        found.append(Selection(parts))
    return found


def parameter_selection(parameters: Sequence[cp.Parameter], chain: Any, stuffed: Any) -> Selection:
    """The map from the entries that `flat_parameters` lists to the parameter vector of the `stuffed` program."""
    ends = np.cumsum([0] + [parameter.size * (1 + parameter.is_complex()) for parameter in parameters])

    def lower(vector: np.ndarray) -> list[np.ndarray]:
        values = {}
        for parameter, entries in zip(parameters, np.split(vector, ends[1:])[:-1], strict=True):
            parts = entries.reshape(1 + parameter.is_complex(), *parameter.shape)
            values[parameter.id] = parts[0] + 1j * parts[1] if parameter.is_complex() else parts[0]
        for reduction in chain.reductions:
            values = reduction.param_forward(values)
        flat = np.zeros(stuffed.total_param_size)
        for parameter in stuffed.parameters:
            flat[stuffed.param_id_to_col[parameter.id] :][: parameter.size] = np.ravel(values[parameter.id], "F")
        return [flat]

    return selections(lower, int(ends[-1]), ["parameters"])[0]


def variable_selections(variables: Sequence[cp.Variable], chain: Any, stuffed: Any) -> list[Selection]:
    """The map from the unknowns of the `stuffed` program to each variable."""

    def lift(x: np.ndarray) -> list[Any]:
        values = stuffed.split_solution(x)
        for reduction in reversed(chain.reductions):
            values = reduction.var_forward(values)
        return [values[variable.id] if variable.size else np.zeros(variable.shape) for variable in variables]

    return selections(lift, stuffed.x.size, [f"variable {variable.name()}" for variable in variables])


def dual_selections(constraints: list[cp.Constraint], chain: Any, inverse_data: Any, stuffed: Any) -> list[Selection]:
    """The map from the duals of the `stuffed` program to those of each constraint."""

    def lift(y: np.ndarray) -> list[Any]:
        duals = get_dual_values(y, extract_dual_value, stuffed.constraints)
        solution = Solution(cp.OPTIMAL, 0.0, {stuffed.x.id: np.zeros(stuffed.x.size)}, duals, {})
        for reduction, inverse in zip(chain.reductions[-2::-1], inverse_data[-2::-1], strict=True):
            solution = reduction.invert(solution, inverse)
        return [np.asarray(solution.dual_vars[constraint.id]) for constraint in constraints]

    names = [f"constraints[{place}]" for place in range(len(constraints))]
    return selections(lift, stuffed.constr_size, names) if constraints else []


def checked_values(parameters: Sequence[cp.Parameter], values: Sequence[Any], dtype: Any) -> list[Array]:
    """`values` as arrays in the precision of `dtype`. Raises for a wrong count, shape or type."""
    if len(values) != len(parameters):
        names = ", ".join(parameter.name() for parameter in parameters)
        raise TypeError(f"the layer got {len(values)} values, expected {len(parameters)}: one for each of ({names})")
    arrays = []
    for place, (parameter, value) in enumerate(zip(parameters, values, strict=True)):
        name = f"parameter {place} ({parameter.name()})"
        arrays.append(with_precision(as_array(name, value, allow_complex=parameter.is_complex()), dtype))
        expect_shape(name, arrays[-1], parameter.shape, "use vmap for a batch")
    return arrays


def flat_parameters(parameters: Sequence[cp.Parameter], values: Sequence[Array], dtype: Any) -> tuple[Array, Array]:
    """All the real entries of `values`, and whether each has the sign, bounds and curvature of its parameter."""
    entries, valid = [jnp.zeros(0, dtype)], jnp.asarray(True)
    for parameter, value in zip(parameters, values, strict=True):
        if value.ndim > 1 and any(parameter.attributes[key] for key in ("symmetric", "hermitian", "PSD", "NSD")):
            value = (value + value.mT.conj()) / 2
        valid &= _is_allowed(parameter, lax.stop_gradient(value))
        entries += [value.real.ravel(), value.imag.ravel()] if parameter.is_complex() else [value.ravel()]
    return jnp.concatenate(entries), valid


def _is_allowed(parameter: cp.Parameter, value: Array) -> Array:
    """Whether `value` has the attributes of its parameter, from which CVXPY proved the problem convex."""
    attributes: dict[str, Any] = parameter.attributes
    allowed = jnp.asarray(True)
    if attributes["diag"]:
        value = jnp.diagonal(value)
    if parameter.sparse_idx is not None:
        value = value[parameter.sparse_idx]
    if parameter.is_nonneg():
        allowed &= jnp.all(value.real >= 0)
    if parameter.is_nonpos():
        allowed &= jnp.all(value.real <= 0)
    for side, bound in zip((1, -1), attributes["bounds"] or (None, None), strict=True):
        if bound is not None and not isinstance(bound, cp.Expression):
            bound = bound.toarray() if scipy.sparse.issparse(bound) else bound
            bound = np.broadcast_to(bound, parameter.shape).astype(value.real.dtype)
            bound = np.diagonal(bound) if attributes["diag"] else bound[parameter.sparse_idx or ...]
            allowed &= jnp.all(side * value.real >= side * bound)
    if (attributes["PSD"] or attributes["NSD"]) and value.size:
        matrix, info = value if attributes["PSD"] else -value, jnp.finfo(value.dtype)
        allowance = info.eps**0.5 * jnp.max(jnp.abs(matrix)) + info.tiny**0.5
        shift = (allowance * jnp.eye(matrix.shape[-1], dtype=allowance.dtype)).astype(matrix.dtype)
        allowed &= jnp.isfinite(jnp.linalg.cholesky(matrix + jnp.broadcast_to(shift, matrix.shape))).all()
    return allowed
