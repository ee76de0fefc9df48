"""The training scripts at their quick sizes: learning through the solver must beat the start, on unseen data."""

import jax

from experiments.training import hidden_constraints, shortest_path


def first_column(script, capsys):
    with jax.numpy_rank_promotion("allow"):
        script.main(["--quick"])
    *rows, _, summary = capsys.readouterr().out.splitlines()[2:]
    assert summary.startswith("0 of ")
    return {name.strip(): float(figure.strip(" %")) for _, name, figure, *_ in (row.split("|") for row in rows)}


def test_training_lowers_the_regret_of_routes(capsys):
    regret = first_column(shortest_path, capsys)
    assert regret["Through the smoothed program"] < 0.9 * regret["Least squares"]


def test_training_finds_the_hidden_constraints(capsys):
    error = first_column(hidden_constraints, capsys)
    assert error["The learned program"] < min(error["The program before training"] / 4, error["Nearest observation"])
