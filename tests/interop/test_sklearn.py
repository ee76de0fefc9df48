"""The estimators, by scikit-learn's own checks and against its solvers."""

import jax
import numpy as np
import pytest

import jaxcone as jc

pytest.importorskip("sklearn")
pytest.importorskip("pandas")

import pandas as pd
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from jaxcone.exchange.padding import padded_count
from jaxcone.interop.sklearn import EnclosingBall, KernelPerceptron, LinearSVM

XOR = np.array([[1.0, 1], [-1, -1], [1, -1], [-1, 1]]), np.array(["even", "even", "odd", "odd"])

pytestmark = pytest.mark.usefixtures("jax_as_users_have_it")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [LinearSVM(), KernelPerceptron(), EnclosingBall()], ids=repr)
def test_scikit_learns_checks(estimator):
    check_estimator(estimator)
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_svm_is_libsvms_on_a_frame_with_three_named_classes():
    iris = datasets.load_iris(as_frame=True)
    X, y = iris.data, pd.Categorical(iris.target_names[iris.target])
    ours, theirs = LinearSVM(C=0.7).fit(X, y), OneVsRestClassifier(SVC(kernel="linear", C=0.7, tol=1e-9)).fit(X, y)
    np.testing.assert_allclose(ours.coef_, [each.coef_[0] for each in theirs.estimators_], atol=1e-3)
    assert ours.predict(X).tolist() == theirs.predict(X).tolist()
    assert ours.feature_names_in_.tolist() == X.columns.tolist()


def test_hard_margin():
    model = LinearSVM(np.inf).fit([[0, 0], [2, 0], [0, 2]], ["no", "yes", "yes"])
    np.testing.assert_allclose([*model.coef_[0], *model.intercept_, *model.margin_], [1, 1, -1, 0.5**0.5], rtol=1e-12)
    with pytest.raises(ValueError, match=r"no slab separates class 'b' from the rest.*finite C"):
        LinearSVM(np.inf).fit([[0], [1], [2]], ["a", "b", "c"])


def test_a_step_limit_warns():
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS"):
        LinearSVM(max_steps=1).fit(*datasets.make_moons(100, random_state=0))


@pytest.mark.parametrize(
    ("estimator", "grid"),
    [(LinearSVM(), {"C": [0.1, 10]}), (KernelPerceptron(), {"gamma": [0.1, 1], "kernel": ["rbf", "laplacian"]})],
    ids=["svm", "perceptron"],
)
def test_a_grid_search_compiles_nothing_after_its_first_fit(estimator, grid, caplog):
    X, y = datasets.load_iris(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), estimator)
    pipeline.fit(X, y)
    grid = {f"{pipeline.steps[1][0]}__{key}": values for key, values in grid.items()}
    with jax.log_compiles():
        search = GridSearchCV(pipeline, grid, cv=4, error_score="raise").fit(X, y)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: -x)(1.0)
        assert "Compiling" in caplog.text
    assert search.best_score_ > 0.9


def test_buckets_are_few_and_waste_little():
    counts = np.arange(1, 20_000)
    sizes = np.array([padded_count(int(count)) for count in counts])
    assert (sizes >= counts).all() and (sizes <= 1.25 * counts)[counts > 1024].all() and len(set(sizes)) < 25


def test_every_way_to_give_a_kernel_gives_one_classifier():
    X, y = datasets.make_moons(60, noise=0.2, random_state=0)
    expected = KernelPerceptron(gamma=2.0).fit(X, y).decision_function(X + 0.1)
    for kernel in (jc.kernels.RBF(2.0), lambda x, z: np.exp(-2 * np.sum((x - z) ** 2))):
        np.testing.assert_allclose(KernelPerceptron(kernel).fit(X, y).decision_function(X + 0.1), expected, atol=1e-6)
    model, gram = KernelPerceptron("precomputed"), rbf_kernel(X, gamma=2)
    np.testing.assert_allclose(model.fit(gram, y).decision_function(rbf_kernel(X + 0.1, X, 2)), expected, atol=1e-6)
    assert cross_val_score(model, gram, y, cv=3).mean() > 0.85
    far = KernelPerceptron(gamma=2.0).fit(X + 1e7, y).decision_function(X + 0.1 + 1e7)
    np.testing.assert_allclose(far, expected, atol=1e-6)


def test_without_alpha_the_perceptron_separates_or_says_that_it_cannot():
    # By symmetry the widest classifier is −x₁x₂, which has norm 1/√2 for this kernel.
    model = KernelPerceptron("poly", degree=2, gamma=1.0, alpha=0, fit_intercept=False).fit(*XOR)
    np.testing.assert_allclose(model.decision_function([[1, 1], [2, -3]]), [-(2**0.5), 6 * 2**0.5], rtol=1e-6)
    with pytest.raises(ValueError, match="cannot separate the two classes"):
        KernelPerceptron("linear", alpha=0).fit(*XOR)
    assert KernelPerceptron(alpha=0, method=jc.methods.Perceptron()).fit(*XOR).score(*XOR) == 1


def test_the_ball_leaves_out_planted_outliers_and_is_the_smallest_around_the_rest():
    random = np.random.default_rng(0)
    inside = np.vstack([np.eye(3), -np.eye(3), random.uniform(0, 0.5, (84, 3))]) + 5
    X = np.vstack([inside, random.normal(100, 1, (10, 3))])
    model = EnclosingBall(0.1)
    assert model.fit_predict(X).tolist() == [1] * 90 + [-1] * 10
    np.testing.assert_allclose([*model.center_, model.radius_], [5, 5, 5, 1], rtol=1e-9)
    assert (EnclosingBall(0).fit(X).predict(np.asfortranarray(X)) == 1).all()


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (LinearSVM, {"C": 0}),
        (LinearSVM, {"C": "1"}),
        (LinearSVM, {"tol": -1}),
        (KernelPerceptron, {"kernel": "gauss"}),
        (KernelPerceptron, {"gamma": "large"}),
        (KernelPerceptron, {"alpha": -1}),
        (KernelPerceptron, {"degree": 1.5}),
        (KernelPerceptron, {"best_margin": "yes"}),
        (EnclosingBall, {"contamination": 0.6}),
    ],
)
def test_a_bad_parameter_is_named(kind, option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}: got"):
        kind(**option).fit(*XOR)
