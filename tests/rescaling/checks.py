"""Checks that share no code with the library: NumPy, and Clarabel for distances and widths."""

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxcone as jc
from tests.common import unit

ORTHANT, SECOND_ORDER, PSD = jc.Nonnegative(), jc.SecondOrder(), jc.PSD()


def lowest(cone, element):
    """The smallest eigenvalue of one leaf."""
    element = np.asarray(element)
    if cone == SECOND_ORDER:
        return (element[..., 0] - np.linalg.norm(element[..., 1:], axis=-1)).min() / np.sqrt(2)
    return (np.linalg.eigvalsh(element) if cone == PSD else element).min()


def transpose(A, weights):
    return np.tensordot(np.conj(weights), A, np.ndim(weights)).real


def distance(cone, A, x):
    return np.linalg.norm(nearest(cone, A, x) - x)


def nearest(cone, A, x):
    """The projection of x onto {y : Ay in the cone}, for one second-order cone or one matrix."""
    A = np.asarray(A)
    if np.iscomplexobj(A):
        A = np.concatenate([np.concatenate([A.real, -A.imag], 1), np.concatenate([A.imag, A.real], 1)])
    if cone == PSD:
        i, j = np.tril_indices(len(A))
        kind, A = clarabel.PSDTriangleConeT(len(A)), A[i, j] * np.where(i == j, 1, np.sqrt(2))[:, None]
    else:
        kind = clarabel.SecondOrderConeT(len(A))
    options = clarabel.DefaultSettings()
    options.verbose = False
    P, rows = scipy.sparse.eye(len(x), format="csc"), scipy.sparse.csc_matrix(-A / np.linalg.norm(A))
    solution = clarabel.DefaultSolver(P, -np.asarray(x), rows, np.zeros(len(A)), [kind], options).solve()
    return np.array(solution.x)


def width_and_center(A):
    """Of {x : Ax >= 0}: the shortest vector in the hull of the unit rows, by non-negative least squares."""
    rows = unit(np.asarray(A))
    system = np.vstack([rows.T, np.ones(len(rows))]), np.eye(rows.shape[1] + 1)[-1]
    weights = scipy.optimize.lsq_linear(*system, (0, np.inf), "bvls", tol=1e-15).x  # SciPy 1.15's nnls stops short.
    shortest = weights @ rows / weights.sum()
    return np.linalg.norm(shortest), unit(shortest)


def needles(seed, widths, m, n):
    """Unit rows, with `widths` for their exact widths, and the centres."""
    rng, systems, centers = np.random.default_rng(seed), [], []
    for width in widths:
        across = unit(rng.normal(size=(m, n - 1)))
        across[-1] = unit(-rng.random(m - 1) @ across[:-1])
        rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
        systems.append(np.column_stack([np.full(m, width), np.sqrt(1 - width**2) * across]) @ rotation)
        centers.append(rotation[0])
    return np.array(systems), np.array(centers)


def narrowed(rng, cone, block, n, width, complex_=False):
    """One random block with a solution, squeezed towards it in a random number of directions."""
    A = rng.normal(size=(*block, n)) + (1j * rng.normal(size=(*block, n)) if complex_ else 0)
    A[..., 0] = np.eye(block[0]) if cone == PSD else np.eye(block[0])[0]
    A[..., : rng.integers(1, n)] *= width
    A = A @ np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (A + A.conj().swapaxes(0, 1)) / 2 if cone == PSD else A


def second_order_width(A):
    """The sine of the smallest half-angle of the elliptic cone, from its quadratic form."""
    values = np.linalg.eigvalsh(A[1:].T @ A[1:] - np.outer(A[0], A[0]))
    return np.sqrt(max(-values[0], 0) / (values[-1] - values[0]))
