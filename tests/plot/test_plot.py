"""What is drawn is read back from the axes and compared with closed forms."""

import dataclasses
import importlib
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

import jaxcone as jc
from jaxcone import plot

# The ball has its diameter from the first point to the second. The widest slab is |x₁| ≤ 1. The last row is masked.
POINTS = np.array([[-3.0, 0.0], [3.0, 0.0], [-1.0, 1.0], [1.0, 1.0], [np.nan, 50.0]])
LABELS, MASK = np.array([3, 7, 3, 7, 7]), np.arange(5) < 4


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def ball():
    return jc.enclosing_ball(POINTS, mask=MASK, history=8)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def marked(ax, label):
    (collection,) = (collection for collection in ax.collections if collection.get_label() == label)
    return np.asarray(collection.get_offsets())


def curves(ax):
    lines = [each for each in ax.collections if isinstance(each, ContourSet) and not each.filled]
    return [path.vertices for each in lines for path in each.get_paths()]


def with_history(result, **columns):
    return dataclasses.replace(result, history={name: np.array(column) for name, column in columns.items()})


def test_ball_shows_the_circle_and_its_support(ball, ax):
    assert plot.ball(ball, POINTS, mask=MASK, ax=ax) is ax
    (circle,) = ax.patches
    np.testing.assert_allclose([*circle.center, circle.radius], [0, 0, 3], atol=1e-7)
    np.testing.assert_array_equal(marked(ax, "points"), POINTS[:4])
    np.testing.assert_array_equal(marked(ax, "support"), POINTS[:2])
    assert ax.get_ylim()[0] <= -3 and 3 <= ax.get_ylim()[1] < 4
    assert legend(ax) == ["points", "radius 3", "support"] and ax.get_xlabel() and ax.get_ylabel()


def test_discs_are_drawn_at_their_radii(ball, ax):
    plot.ball(ball, POINTS, [0, 0, 0.5, 0.25, 9], mask=MASK, ax=ax)
    assert [patch.radius for patch in ax.patches[:-1]] == [0, 0, 0.5, 0.25]


def test_an_invalid_ball_shows_its_points_and_status(ax):
    plot.ball(jc.enclosing_ball(POINTS, mask=np.ones(5, bool), history=8), POINTS, ax=ax)
    assert not ax.patches and ax.get_legend().get_title().get_text() == "INVALID_INPUT"


def test_an_svm_shows_its_slab(ax):
    plot.decision_boundary(jc.svm(POINTS, LABELS, mask=MASK), POINTS, LABELS, mask=MASK, ax=ax)
    for vertices, place in zip(curves(ax), [0, -1, 1], strict=True):
        np.testing.assert_allclose(vertices[:, 0], place, atol=1e-6)
    np.testing.assert_array_equal(marked(ax, "support"), POINTS[2:4])
    np.testing.assert_array_equal(marked(ax, "label 7"), POINTS[[1, 3]])


def test_overlapping_classes_have_no_boundary(ax):
    labels = np.array([3, 7, 7, 3, 7])
    plot.decision_boundary(jc.svm(POINTS, labels, mask=MASK), POINTS, labels, mask=MASK, ax=ax)
    assert not curves(ax) and ax.get_legend().get_title().get_text() == "INFEASIBLE"


def test_a_kernel_boundary_lies_halfway_between_two_points(ax):
    X, labels = np.array([[0.0, 0.0], [1.0, 1.0]]), np.array([False, True])
    result = jc.separate(X, labels, jc.kernels.RBF(1.0), method=jc.methods.SmoothPerceptron())
    (vertices,) = curves(plot.decision_boundary(result, X, labels, ax=ax))
    np.testing.assert_allclose(vertices.sum(1), 1, atol=1e-3)


def test_convergence_draws_the_rows_in_use_on_a_new_figure(ball):
    pyplot.switch_backend("agg")
    ax = plot.convergence(ball)
    pyplot.close(ax.figure)
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_xdata(), np.arange(ball.steps + 1))
    assert line.get_ydata()[-1] < 1e-7 and (ax.get_xlabel(), ax.get_ylabel()) == ("step", "upper - lower")


def test_a_batch_has_one_colour_and_one_entry(ball, ax):
    batch = with_history(ball, step=[[0, 1, 2], [0, 1, -1]], gap=[[1, 0.1, 0], [2, 0.2, np.nan]])
    plot.convergence({"batch": batch, "single": with_history(ball, step=[0], gap=[3.0])}, ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 0.1, 0], [2, 0.2], [3]]
    assert ax.lines[0].get_color() == ax.lines[1].get_color() != ax.lines[2].get_color()
    assert legend(ax) == ["batch", "single"] and ax.get_yscale() == "log"


def test_a_negative_margin_stays_visible(ball, ax):
    plot.convergence(with_history(ball, step=[0, 1], margin=[-1, 0.1], norm=[1, 1]), ax=ax)
    assert legend(ax) == ["margin"] and ax.get_yscale() == "linear"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda ball: plot.convergence(dataclasses.replace(ball, history=None)), ValueError, "pass history="),
        (lambda ball: plot.convergence(ball, columns="gap"), ValueError, "expected some of .*'lower'"),
        (lambda ball: plot.convergence(ball.history), TypeError, "expected the result"),
        (lambda ball: plot.convergence({}), ValueError, "at least one"),
        (lambda ball: jax.jit(plot.convergence)(ball), TypeError, "concrete"),
        (lambda ball: plot.ball(ball, np.ones((5, 3))), ValueError, r"expected \(5, 2\)"),
        (lambda ball: plot.ball(ball, POINTS, mask=MASK[1:]), ValueError, "mask"),
        (lambda ball: plot.ball(ball, np.nan * POINTS), ValueError, "no finite point"),
        (lambda ball: plot.ball(jax.tree.map(lambda a: np.stack([a, a]), ball), POINTS), ValueError, "a batch"),
        (lambda ball: plot.decision_boundary(ball, POINTS, LABELS), TypeError, "svm or separate"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(ball, call, error, message):
    before = pyplot.get_fignums()
    with pytest.raises(error, match=message):
        call(ball)
    assert pyplot.get_fignums() == before


def test_without_matplotlib_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxcone.plot")
    with pytest.raises(ModuleNotFoundError, match=r"pip install 'jaxcone\[plot\]'"):
        importlib.import_module("jaxcone.plot")
