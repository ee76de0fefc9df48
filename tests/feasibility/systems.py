"""Systems whose width is known by construction, and checks of answers in plain NumPy."""

import jax
import numpy as np
from scipy.spatial import ConvexHull

import jaxcone as jc
from tests.common import unit

ROOT2 = np.sqrt(2)


def rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def upright(rng, m, n, rho):
    """Unit rows of width rho about the first axis: n of them lie at that height around it, and the rest higher."""
    around = unit(rng.normal(size=(m, n - 1)))
    around[n - 1] = -unit(rng.uniform(0.1, 1, n - 1) @ around[: n - 1])
    height = rho * np.where(np.arange(m) < n, 1, rng.uniform(1, 2, m))[:, None]
    return np.hstack([height, np.sqrt(1 - height**2) * around])


def of_width(rng, m, n, rho):
    return rng.permutation(upright(rng, m, n, rho)) @ rotation(rng, n)


def surrounding(rng, m, n):
    """Unit rows whose hull holds the origin, and the radius of the largest ball about it in there."""
    while True:
        rows = unit(rng.normal(size=(m, n)) + 0.4)
        radius = -ConvexHull(rows).equations[:, -1].max()
        if radius > 0.03:
            return rows, radius


def eigenvalues(cone, value):
    if isinstance(cone, jc.PSD):
        return np.linalg.eigvalsh((value + np.swapaxes(value, -1, -2).conj()) / 2)
    if isinstance(cone, jc.SecondOrder):
        tail = np.linalg.norm(value[..., 1:], axis=-1)
        return np.stack([value[..., 0] - tail, value[..., 0] + tail], -1) / ROOT2
    return value if isinstance(cone, jc.Nonnegative) else np.zeros(0)


def upright_block(rng, cone, k, n, rho):
    """One cone of size k with width rho about the first axis, scaled so that the largest ‖Aᵀq‖ found is 1.

    The first column is a multiple of the identity, and the others are orthogonal to a point inside the cone.
    """
    if isinstance(cone, jc.PSD):
        identity, root, raw = np.eye(k), rng.normal(size=(k, k)), rng.normal(size=(k, k, n - 1))
        inside, raw = root @ root.T, raw + raw.transpose(1, 0, 2)
    else:
        identity, raw = ROOT2 * np.eye(k)[0], rng.normal(size=(k, n - 1))
        inside = np.append(1, 0.7 * unit(rng.normal(size=k - 1)))
    rest = raw - identity[..., None] * np.tensordot(inside, raw, inside.ndim) / np.sum(inside * identity)
    largest = 0
    for x in rng.normal(size=(10, n - 1)):
        for _ in range(20):
            value = rest @ x
            if isinstance(cone, jc.PSD):
                q = np.outer(*[np.linalg.eigh(value)[1][:, -1]] * 2)
            else:
                q = np.append(1, unit(value[1:])) / ROOT2
            x = np.tensordot(q, rest, q.ndim)
        largest = max(largest, np.linalg.norm(x))
    return np.concatenate([rho * identity[..., None], np.sqrt(1 - rho**2) / largest * rest], -1)


MIXED = {"rows": jc.Nonnegative(), "balls": jc.SecondOrder(), "matrix": jc.PSD()}
MIXED_RANK = 12 + 2 * 2 + 4


def mixed(rng, rho, n=6):
    """A system on `MIXED` of width |rho|. A negative one also turns the rows over, which leaves no point."""
    turn = rotation(rng, n)
    balls = np.stack([upright_block(rng, jc.SecondOrder(), 4, n, abs(rho)) for _ in range(2)])
    matrix = upright_block(rng, jc.PSD(), 4, n, abs(rho))
    return {"rows": upright(rng, 12, n, rho) @ turn, "balls": balls @ turn, "matrix": matrix @ turn}


def _leaves(cone, *trees):
    cones, structure = jax.tree.flatten(cone, is_leaf=lambda node: isinstance(node, jc.extend.Cone))
    wide = [[np.asarray(leaf) + np.float64(0) for leaf in structure.flatten_up_to(tree)] for tree in trees]
    return list(zip(cones, *wide, strict=True))


def lowest(cone, A, x):
    return min(eigenvalues(kind, a @ np.asarray(x, float)).min(initial=np.inf) for kind, a in _leaves(cone, A))


def adjoint(cone, A, y):
    return sum(np.tensordot(w.conj(), a, w.ndim).real for _, a, w in _leaves(cone, A, y))


def assert_weights(cone, A, y, slack=1e-9):
    values = np.concatenate([eigenvalues(kind, w).ravel() for kind, _, w in _leaves(cone, A, y)])
    assert values.min() >= -slack and abs(values.sum() - 1) < 10 * slack


def assert_point(result, A, cone=jc.Nonnegative(), slack=1e-9):  # noqa: B008
    assert result.status == jc.Status.SOLVED
    assert lowest(cone, A, result.x) > 0
    assert abs(np.linalg.norm(result.x) - 1) < slack
    np.testing.assert_allclose(result.margin, lowest(cone, A, result.x), rtol=1e3 * slack, atol=slack)
    for kind, a in _leaves(cone, A):
        assert not isinstance(kind, jc.Zero) or np.abs(a @ np.asarray(result.x)).max(initial=0) < slack


def assert_certificate(result, A, cone=jc.Nonnegative(), tol=1e-8, slack=1e-9):  # noqa: B008
    """For systems whose rows and blocks have a norm of about 1."""
    assert result.status == jc.Status.INFEASIBLE
    assert_weights(cone, A, result.certificate, slack)
    assert np.linalg.norm(adjoint(cone, A, result.certificate)) <= 1.5 * tol
    assert not np.any(result.x)
