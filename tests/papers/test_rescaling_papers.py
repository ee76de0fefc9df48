"""The rescaling papers' scripts at their quick size, and the figures of Li and Terlaky's counterexamples."""

import pytest

from tests.papers.running import quick


@pytest.fixture(scope="module")
def li_terlaky_rows(tmp_path_factory):
    return quick("li_terlaky", tmp_path_factory.mktemp("li_terlaky"), 2)


def test_a_rescaling_can_shrink_the_width(li_terlaky_rows):
    ours = {row[0]: row[2] for row in li_terlaky_rows}
    assert ours["Perceptron example: width"] == "0.00999988"
    assert ours["after row 1, not normalised"] == "0.00961856"
    after = [ours[f"after unit row {row}"] for row in (1, 2, 3, 5)]
    assert after == ["0.01988709", "0.00846616", "0.00799213", "0.00706633"]
    assert ours["most used row"] == "9 (495 times; row 1: 491)"


def test_a_rescaling_can_shrink_the_ball_inside_the_hull(li_terlaky_rows):
    ours = [row[2] for row in li_terlaky_rows[10:14]]
    assert ours == ["0.010002475", "0.009964594", "8, 9, 10", "7 and 8"]


def test_rescaling_saves_updates_on_tubes(li_terlaky_rows):
    plain, rescaled = li_terlaky_rows[-2:]
    assert plain[2] == rescaled[2] == "3 of 3"
    assert float(rescaled[4].split()[0]) < float(plain[4].split()[0]) and float(rescaled[6].split()[0]) > 1


def test_belloni_freund_vempala(tmp_path):
    bounds, ours = quick("belloni_freund_vempala", tmp_path, 2)[2:]
    assert ours[2] == "8 of 8" and 5 < float(ours[3]) < float(bounds[3]) and float(ours[5]) > float(bounds[5])
