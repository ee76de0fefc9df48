"""The scripts on perceptrons at their quick size, and the command that runs them."""

import pytest

from tests.papers.running import is_all, main, quick


def test_smooth_steps_grow_as_the_root_of_the_classical_ones(tmp_path):
    rows = quick("soheili_pena", tmp_path, 1)
    assert rows[2][:3] == ["steps", "10 × 50", "0.5597 [0.5462, 0.5732]"]
    assert 0.4 < float(rows[2][3].split()[0]) < 0.6
    _, solved, _, classical, smooth, _ = rows[-1]
    assert is_all(solved) and 0.1 < float(classical) <= 1 and 0.1 < float(smooth) <= 1


def test_all_seven_algorithms_keep_their_bounds(tmp_path):
    rows = quick("ramdas_pena", tmp_path, 1)[2:]
    assert [row[0][0] + row[1][0] for row in rows] == ["1s", "2s", "3s", "4s", "5s", "6s", "7s", "5i", "6i", "7i"]
    assert all(is_all(right) and 0 < float(share) <= 1 for _, _, right, _, share, _ in rows)
    assert rows[0][2:] == rows[1][2:] == rows[2][2:]


def test_the_log_rank_bound(tmp_path):
    rows = quick("smooth_on_cones", tmp_path, 1)[2:]
    assert [row[:2] for row in rows] == [["second-order", "16"], ["PSD", "8"]]
    assert all(is_all(row[2]) and is_all(row[3]) and 0.05 < float(row[-1]) <= 1 for row in rows)


def test_mistakes_stop_the_command_before_any_run(tmp_path, capsys):
    (taken := tmp_path / "file").touch()
    for arguments, words in (([f"--out={tmp_path}", "zheng", "zeng"], "got 'zeng'"), ([f"--out={taken}"], "--out: ")):
        with pytest.raises(SystemExit):
            main(arguments)
        assert words in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [taken]
