"""Random programs with a known answer, and checks of results written in NumPy alone."""

import numpy as np

import jaxcone as jc

MIXED = {"eq": jc.Zero(), "lin": jc.Nonnegative(), "soc": jc.SecondOrder(), "psd": jc.PSD(), "herm": jc.PSD()}
REAL = ("eq", "lin", "soc", "psd")
"""Complex data take twice as long to compile, so a test asks for them by name."""
SHAPES = {"eq": (2,), "lin": (5,), "soc": (2, 4), "psd": (3, 3), "herm": (2, 2)}


def hermitian(matrix):
    return (matrix + np.conj(np.swapaxes(matrix, 0, 1))) / 2


def draw(rng, key, *more):
    """A normal element of the leaf `key`, with more axes behind it."""
    value = rng.standard_normal(SHAPES[key] + more)
    if key == "herm":
        value = value + 1j * rng.standard_normal(value.shape)
    return hermitian(value) if key in ("psd", "herm") else value


def complementary(rng, key):
    """A strictly complementary s and y, far from a change of the active set."""
    if key == "eq":
        return np.zeros(SHAPES[key]), rng.standard_normal(SHAPES[key])
    if key == "lin":
        sizes, active = rng.uniform(0.5, 2, 5), rng.permutation(5) < 1
        return sizes * ~active, sizes * active
    if key == "soc":
        unit = rng.standard_normal(3)
        unit /= np.linalg.norm(unit)
        return np.array([[1, *unit], [2, *unit]]), np.array([[1, *-unit], [0, 0, 0, 0]]) * rng.uniform(0.5, 2)
    frame = np.linalg.eigh(draw(rng, key))[1]
    sizes, active = rng.uniform(0.5, 2, len(frame)), np.arange(len(frame)) < 1
    return (frame * sizes * ~active) @ frame.conj().T, (frame * sizes * active) @ frame.conj().T


def times(A, x):
    return {key: leaf @ x for key, leaf in A.items()}


def transposed(A, y):
    return sum(np.tensordot(np.conj(y[key]), leaf, np.ndim(y[key])).real for key, leaf in A.items())


def inner(u, v):
    return sum(np.vdot(u[key], v[key]).real for key in u)


def planted(seed, keys=REAL, n=8, curvature=1.0):
    """A program built around its own solution. Returns it and (x, s, y, value)."""
    rng = np.random.default_rng(seed)
    A = {key: draw(rng, key, n) for key in keys}
    pairs = {key: complementary(rng, key) for key in keys}
    s, y = ({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))
    x, F = rng.standard_normal(n), rng.standard_normal((n, n))
    P = curvature * (F @ F.T / n + 0.5 * np.eye(n))
    c, b = -P @ x - transposed(A, y), {key: A[key] @ x + s[key] for key in keys}
    program = jc.Program(c, A, b, {key: MIXED[key] for key in keys}, P, np.float64(0.5))
    return program, (x, s, y, x @ P @ x / 2 + c @ x + 0.5)


def depth(element):
    """The smallest eigenvalue over the leaves that are not equalities, up to a factor of √2."""
    lowest = [np.inf]
    for key, leaf in element.items():
        if key == "lin":
            lowest.append(leaf.min())
        elif key == "soc":
            lowest.append((leaf[..., 0] - np.linalg.norm(leaf[..., 1:], axis=-1)).min())
        elif key != "eq":
            lowest.append(np.linalg.eigvalsh(leaf).min())
    return min(lowest)


def assert_optimal(program, result, tol):
    """The optimality conditions of a program with data of size about 1."""
    assert result.status == jc.Status.SOLVED
    for key, product in times(program.A, result.x).items():
        np.testing.assert_allclose(product + result.s[key], program.b[key], atol=tol)
    np.testing.assert_allclose(program.P @ result.x + program.c + transposed(program.A, result.y), 0, atol=tol)
    assert min(depth(result.s), depth(result.y)) >= -tol
    assert abs(inner(result.s, result.y)) <= tol * (1 + abs(result.value))


def assert_infeasible(program, result):
    assert result.status == jc.Status.INFEASIBLE
    assert result.value == np.inf
    np.testing.assert_allclose(inner(program.b, result.y), -1)
    np.testing.assert_allclose(transposed(program.A, result.y), 0, atol=1e-6)
    assert depth(result.y) >= -1e-9


def assert_unbounded(program, result):
    assert result.status == jc.Status.UNBOUNDED
    assert result.value == -np.inf
    np.testing.assert_allclose(program.c @ result.x, -1)
    np.testing.assert_allclose(program.P @ result.x, 0, atol=1e-6)
    slack = times(program.A, -result.x)
    np.testing.assert_allclose(slack.get("eq", 0), 0, atol=1e-6)
    assert depth(slack) >= -1e-6
