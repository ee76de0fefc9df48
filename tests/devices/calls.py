"""Every call with every method, each as a function of one array, on small instances that all of them can solve."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from jaxcone import methods as m

ROWS, COLUMNS = 24, 3
LABELS = np.arange(ROWS) % 2


class Case(NamedTuple):
    """`call(data, **options)` gives a result, whose field `smooth` has a derivative, if there is one."""

    call: Callable[..., Any]
    data: Callable[..., np.ndarray]
    smooth: str | None = None

    def batch(self, count, dtype=np.float64):
        return np.stack([self.data(seed) for seed in range(count)]).astype(dtype)

    def with_gradient(self, data):
        """The result, and the gradient of its `smooth` field or else None."""

        def total(data):
            result = self.call(data)
            return jnp.sum(getattr(result, self.smooth)), result

        return jax.grad(total, has_aux=True)(data)[::-1] if self.smooth else (self.call(data), None)


def cloud(seed, rows=ROWS, columns=COLUMNS):
    return np.random.default_rng(seed).standard_normal((rows, columns))


def wedge(seed, rows=ROWS, columns=COLUMNS):
    """Rows that all have a positive product with one vector, though not with their mean."""
    A = cloud(seed, rows, columns)
    A[:, 0], A[:, 1] = 0.2 + 0.2 * np.abs(A[:, 0]), A[:, 1] + 1
    return A


def classes(seed, rows=ROWS, columns=COLUMNS):
    """Even and odd rows on the two sides of a plane through the origin."""
    return wedge(seed, rows, columns) * (2.0 * (np.arange(rows) % 2) - 1)[:, None]


def program(data, quadratic=True):
    """One cone of each kind, with the origin strictly feasible and ‖x‖ ≤ 2."""
    eye = jnp.eye(COLUMNS, dtype=data.dtype)
    matrices = data[8:12].reshape(2, 2, COLUMNS)
    ball = jnp.concatenate([jnp.zeros_like(eye[:1]), eye])
    return jc.Program(
        c=data[0],
        A={"zero": data[1:2], "linear": data[2:8], "ball": ball, "psd": matrices},
        b={"zero": [0], "linear": [1] * 6, "ball": [2, 0, 0, 0], "psd": [[1, 0], [0, 1]]},
        cone={"zero": jc.Zero(), "linear": jc.Nonnegative(), "ball": jc.SecondOrder(), "psd": jc.PSD()},
        P=eye if quadratic else None,
    )


def _solve(data, *, quadratic=True, **options):
    return jc.solve(program(data, quadratic), **options)


def _tall(data, **options):
    """Enough rows for a working set to leave some out."""
    ones = jnp.ones_like(data[:, 0])
    return jc.solve(jc.Program(10 * data[0], data, ones, jc.Nonnegative(), jnp.diag(ones[:COLUMNS])), **options)


def _chain(data):
    """Long enough for the sparse solver: the nearest sequence of bounded steps, with a ball on every three entries."""
    n, signal = 120, jnp.resize(data, 120)
    steps = jc.Sparse(np.eye(n - 1, n, dtype=bool) | np.eye(n - 1, n, 1, bool), jnp.resize(data[0, :2], 2 * n - 2))
    balls = jc.Sparse(np.kron(np.eye(n // 3), np.eye(4, 3, -1)) > 0, jnp.ones_like(signal))
    A, b = [steps, balls], [[1] * (n - 1), [[1, 0, 0, 0]] * (n // 3)]
    P = jc.Sparse(np.eye(n, dtype=bool), jnp.ones_like(signal))
    return jc.solve(jc.Program(-signal, A, b, [jc.Nonnegative(), jc.SecondOrder()], P), method=m.InteriorPoint())


def _box(data, **options):
    A, P = data[1:8], jnp.eye(COLUMNS, dtype=data.dtype)
    return jc.solve(jc.Program(3 * data[0], A, jnp.ones_like(A[:, 0]), jc.Nonnegative(), P), **options)


def _layer(data):
    """Its matrices are constants, so a batch shares them."""
    A = np.random.default_rng(0).normal(size=(70, ROWS)).astype(data.dtype)
    solver = jc.setup(jc.Program(0 * A[0], A, 1 + 0 * A[:, 0], jc.Nonnegative(), np.eye(ROWS, dtype=data.dtype)))
    return solver.solve(c=data[:, 0] / 4)


def _nonsymmetric(data):
    """The nearest point of a product of both cones."""
    eye = jnp.eye(6, dtype=data.dtype)
    A, cone = [-eye[:3], -eye[3:]], [jc.Exponential(), jc.Power(0.25)]
    return jc.solve(jc.Program(data[:2].ravel(), A, [[0] * 3] * 2, cone, eye))


def _warm(data):
    blank = jax.tree.map(lambda kind: jnp.ones(kind.shape, kind.dtype), jax.eval_shape(_solve, data))
    return _solve(data, start=blank)


def _mixed(call, data, **options):
    """A system on three kinds of cone, which the first unit vector solves."""
    first = jnp.eye(COLUMNS, dtype=data.dtype)[0]
    small = 0.1 * data[:7]
    matrices = small[3:].reshape(2, 2, COLUMNS) + jnp.eye(2, dtype=data.dtype)[..., None] * first[None, None]
    return call([data, small[:3].at[0].add(first), matrices], [jc.Nonnegative(), jc.SecondOrder(), jc.PSD()], **options)


def _interior(data, **options):
    return jc.find_interior(lambda x: jc.oracles.interior(data, x), COLUMNS, dtype=data.dtype, **options)


def _deep_interior(data):
    def deep(z, t, B):
        return jc.oracles.deep(jnp.matmul(data, B, precision="highest"), z, t)

    return _interior(data, deep=deep, method=m.RescaledPerceptron(), key=jax.random.key(0))


def _random(data):
    return jc.find_feasible(data, method=m.RescaledPerceptron(), key=jax.random.key(0))


def _labelled(call, data, *rest, **options):
    return call(data, np.arange(len(data)) % 2, *rest, **options)


def _distance(data, **options):
    return jc.polytope_distance(data[::2], data[1::2], **options)


def _balls(data, **options):
    return jc.enclosing_ball(data[:, 1:], jnp.abs(data[:, 0]), **options)


def _cases():
    case = functools.partial
    svm, separate = case(_labelled, jc.svm), case(_labelled, jc.separate)
    bounded = m.MultiplicativeWeights(x_bound=3.0, trace_bound=15.0)
    yield "solve", Case(_solve, cloud, "x")
    yield "solve-sparse", Case(_chain, cloud, "x")
    yield "solve-ActiveSet", Case(case(_box, method=m.ActiveSet()), cloud, "x")
    yield "solve-Splitting", Case(case(_solve, method=m.Splitting()), cloud, "x")
    yield "solve-PDHG", Case(case(_solve, method=m.PDHG()), cloud, "x")
    yield "solve-nonsymmetric", Case(_nonsymmetric, cloud, "x")
    yield "setup", Case(_layer, cloud, "x")
    yield "solve-start", Case(_warm, cloud, "x")
    yield "solve-smoothing", Case(case(_solve, smoothing=0.01), cloud, "x")
    yield "solve-WorkingSet", Case(case(_tall, method=m.WorkingSet()), case(cloud, rows=400), "x")
    yield "solve-MultiplicativeWeights", Case(case(_solve, quadratic=False, method=bounded, tol=0.1), cloud, "value")

    classical = [m.Perceptron, m.NormalizedPerceptron, m.SmoothPerceptron, m.VonNeumann, m.PerceptronVonNeumann]
    programs = [m.InteriorPoint, m.WorkingSet]
    yield "find_feasible", Case(jc.find_feasible, wedge)
    yield "find_feasible-cones", Case(case(_mixed, jc.find_feasible), wedge)
    yield "find_feasible-RescaledPerceptron", Case(_random, wedge)
    for kind in [*classical, *programs, m.DeterministicRescaledPerceptron, m.RescaledVonNeumann, m.ProjectionRescaling]:
        yield f"find_feasible-{kind.__name__}", Case(case(jc.find_feasible, method=kind()), wedge)
    yield "find_interior", Case(_interior, wedge)
    yield "find_interior-RescaledPerceptron", Case(_deep_interior, wedge)

    yield "max_margin", Case(case(_mixed, jc.max_margin), wedge, "margin")
    yield "max_margin-WorkingSet", Case(case(jc.max_margin, method=m.WorkingSet()), case(wedge, rows=400), "margin")
    yield "separate", Case(separate, classes)
    yield "separate-best", Case(case(separate, best_margin=True), classes, "margin")
    yield "separate-RBF", Case(case(separate, kernel=jc.kernels.RBF(1.0)), cloud)
    yield "separate-RBF-best", Case(case(separate, kernel=jc.kernels.RBF(1.0), best_margin=True), cloud, "margin")
    for kind in classical:
        yield f"separate-{kind.__name__}", Case(case(separate, kernel=jc.kernels.RBF(1.0), method=kind()), classes)

    point_sets = [
        ("enclosing_ball", jc.enclosing_ball, cloud, "radius"),
        ("polytope_distance", _distance, classes, "distance"),
        ("svm", svm, classes, "margin"),
    ]
    for name, call, data, smooth in point_sets:
        yield name, Case(call, data, smooth)
        yield f"{name}-InteriorPoint", Case(case(call, method=m.InteriorPoint()), data, smooth)
        yield (
            f"{name}-MultiplicativeWeights",
            Case(case(call, method=m.MultiplicativeWeights(), tol=0.02), data, smooth),
        )
    yield "enclosing_ball-radii", Case(_balls, cloud, "radius")
    yield "svm-soft", Case(case(svm, C=1.0), cloud, "value")


CASES = dict(_cases())
