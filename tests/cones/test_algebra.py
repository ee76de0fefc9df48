"""The identities of a Euclidean Jordan algebra, and agreement with NumPy, on a product of every kind of leaf."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cones
from jaxcone.cones.trace_one import lowest_idempotent
from tests.cones import reference

LEAVES = {
    "complex": (jc.PSD(), (3, 3), complex),
    "empty": (jc.PSD(), (0, 2, 2), float),
    "equal": (jc.Zero(), (2,), float),
    "lin": (jc.Nonnegative(), (2, 3), float),
    "psd": (jc.PSD(), (2, 4, 4), float),
    "ray": (jc.SecondOrder(), (1,), float),
    "soc": (jc.SecondOrder(), (3, 5), float),
}
CONE = {name: leaf[0] for name, leaf in LEAVES.items()}
RANK = 3 + 6 + 8 + 2 + 6


def draw(seed, *batch):
    rng = np.random.default_rng(seed)
    return {name: reference.normal(rng, (*batch, *shape), dtype) for name, (_, shape, dtype) in LEAVES.items()}


def add(x, factor, y):
    return jax.tree.map(lambda a, b: a + factor * b, x, y)


def assert_pairs_agree(pairs, atol):
    for name, (left, right) in pairs.items():
        for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
            np.testing.assert_allclose(a, b, rtol=0, atol=atol, err_msg=name)


def test_jordan_identities():
    def pairs(x, y, z):
        def times(a, b):
            return cones.product(CONE, a, b)

        def quadratic(a, b):
            return cones.quadratic(CONE, a, b)

        square, unit, twice = times(x, x), cones.identity(CONE, x), times(x, times(x, y))
        return {
            "commutative": (times(x, y), times(y, x)),
            "Jordan": (times(square, times(x, y)), times(x, times(square, y))),
            "unit": (times(unit, x), cones.spectral_map(CONE, x, lambda values: values)),
            "associative form": (cones.inner(CONE, times(x, y), z), cones.inner(CONE, x, times(y, z))),
            "trace form": (cones.trace(CONE, times(x, square)), cones.inner(CONE, x, square)),
            "rank": (cones.trace(CONE, unit), RANK),
            "quadratic": (quadratic(x, y), add(add(twice, 1, twice), -1, times(square, y))),
            "fundamental formula": (quadratic(quadratic(x, y), z), quadratic(x, quadratic(y, quadratic(x, z)))),
            "square": (cones.spectral_map(CONE, x, jnp.square), square),
        }

    assert cones.rank(CONE, draw(0)) == RANK
    assert_pairs_agree(jax.jit(jax.vmap(pairs))(draw(0, 50), draw(1, 50), draw(2, 50)), 1e-10)


def test_self_duality_and_moreau():
    @jax.jit
    @jax.vmap
    def facts(x):
        x = cones.product(CONE, cones.identity(CONE, x), x)
        plus, minus = cones.project(CONE, x), cones.project(CONE, add(x, -2, x))
        witness = lowest_idempotent(CONE, x)
        pairs = {
            "sum": (add(plus, -1, minus), x),
            "complementary": (cones.inner(CONE, plus, minus), 0),
            "separation": (cones.inner(CONE, witness, x), cones.min_eigenvalue(CONE, x)),
        }
        return pairs, plus, [cones.contains(CONE, a, 1e-12) for a in (plus, minus, witness, x)]

    pairs, inside, (*members, outsider) = facts(draw(3, 50))
    assert_pairs_agree(pairs, 1e-12)
    assert np.all(members) and not np.any(outsider) and np.all(pairs["separation"][0] < 0)
    rows = np.concatenate([np.reshape(leaf, (50, leaf.size // 50)) for leaf in inside.values()], 1)
    assert np.real(rows @ rows.conj().T).min() >= 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_agreement_with_numpy(dtype):
    x = draw(4)
    inside = reference.map_spectrum(CONE, x, lambda values: 0.3 + np.abs(values))
    points = {name: inside if name in ("log", "sqrt", "inverse") else x for name in reference.SPECTRAL}
    cast = jax.tree.map(
        lambda a: a.astype(np.result_type(dtype, np.complex64) if a.dtype == complex else dtype), points
    )

    def run(points):
        images = {name: getattr(cones, name)(CONE, point) for name, point in points.items()}
        return images, cones.eigenvalues(CONE, points["exp"])

    with jax.numpy_dtype_promotion("strict"):
        images, values = jax.jit(run)(cast)
    chex.assert_trees_all_equal_shapes_and_dtypes(images, cast)
    pairs = {
        name: (images[name], reference.map_spectrum(CONE, points[name], f)) for name, f in reference.SPECTRAL.items()
    }
    pairs["eigenvalues"] = values, {name: reference.decompose(CONE[name], x[name])[0] for name in CONE}
    assert_pairs_agree(pairs, 300 * np.finfo(dtype).eps)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_cone_is_an_argument(self):
        got = self.variant(cones.project)(
            (jc.Nonnegative(), jc.SecondOrder()), (np.array([-1.0, 2]), np.array([0.0, 2]))
        )
        np.testing.assert_allclose(got, [[0, 2], [1, 1]])


def test_new_data_is_not_traced_again_but_a_new_cone_is():
    chex.clear_trace_counter()
    project = jax.jit(chex.assert_max_traces(cones.project, n=3))
    for scale in (1.0, 2.0, 3.0):
        for cone, image in [(jc.Zero(), [0, 0]), (jc.Nonnegative(), [0, 2]), (jc.SecondOrder(), [1, 1])]:
            np.testing.assert_allclose(project(cone, np.array([0, 2 * scale])), scale * np.array(image))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: cones.project({"a": jc.PSD}, {"a": np.eye(2)}), TypeError, r"cone\['a'\].*not an instance"),
        (lambda: cones.project({"a": jc.PSD()}, {"b": np.eye(2)}), ValueError, "x: got the structure"),
        (lambda: cones.project([jc.PSD()], [np.ones((2, 3))]), ValueError, r"x\[0\]: got shape \(2, 3\)"),
        (lambda: cones.project(jc.SecondOrder(), 1.0), ValueError, r"expected \(\.\.\., d\)"),
        (lambda: cones.project(jc.Nonnegative(), [1j]), TypeError, "expected real"),
        (lambda: cones.inner(jc.Nonnegative(), [1, 2], [1]), ValueError, "y: got shape"),
        (lambda: cones.softmax(jc.Zero(), [1.0]), ValueError, "rank 0"),
        (lambda: cones.contains(jc.Zero(), [1.0], [1, 2]), ValueError, "tol: got shape"),
        (lambda: cones.spectral_map(jc.Nonnegative(), [1.0], jnp.sum), ValueError, "function's result: got shape"),
        (lambda: cones.spectral_map(jc.Nonnegative(), jnp.exp, [1.0]), TypeError, "function: got list"),
    ],
)
def test_mistakes_name_the_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()
