"""The command that writes measured tables into the manual."""

import subprocess

import numpy as np
import pytest

pytest.importorskip("matplotlib")

from experiments import chart, places, refresh

DOCS = refresh.ROOT / "docs"
TABLE = "| Case | Fastest peer | Speed |\n| --- | --- | --- |\n| a | OSQP | 0.70× |\n| b | SCS | FAILED |\n"


def test_every_part_has_a_place_and_every_place_a_part():
    pages = (page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))
    assert {place["name"] for text in pages for place in places.PLACE.finditer(text)} == set(refresh.PARTS)


def test_tables_go_to_their_own_places_and_from_there_to_the_chart():
    page = "A\n<!-- measured: x 1 -->\nold\n<!-- end -->\nB\n<!-- measured: x 2 -->\n<!-- end -->\n"
    other = "<!-- measured: xy -->\nkept\n<!-- end -->\n"
    tables = places.tables_in(f"noise\n{TABLE}\n| c |\n| --- |")
    assert places.filled(page + other, "x", tables, "Source.") == (
        f"A\n<!-- measured: x 1 -->\n\n{TABLE}\n<!-- end -->\n"
        f"B\n<!-- measured: x 2 -->\n\n| c |\n| --- |\n\nSource.\n\n<!-- end -->\n{other}"
    )
    bars = chart.bars(places.filled(other, "xy", tables, "Source."), ["xy"])
    np.testing.assert_equal(bars, {"a": ("OSQP", 0.7), "b": ("SCS", np.nan)})
    with pytest.raises(ValueError, match="printed 1 tables, and its page has 2 places"):
        places.filled(page, "x", [TABLE], "Source.")


def test_the_chart_shows_a_loss_in_total_time_beside_a_gain_in_the_mean():
    totals = "| Solver | Compiled |\n| --- | --- |\n| jaxcone | 4.00 s |\n| csdp | 1.00 s |\n"
    files = "| Problem | Our speed |\n| --- | --- |\n| a | 9.00× |\n| Geometric mean | 1.50× |\n"
    bars = chart.bars(f"<!-- measured: sdplib -->\n{totals}\n{files}<!-- end -->\n", ["sdplib"])
    assert bars == {"SDPLIB, geometric mean": ("CSDP", 1.5), "SDPLIB, total time": ("CSDP", 0.25)}


def test_a_part_is_stopped_at_its_time_limit():
    with pytest.raises(subprocess.TimeoutExpired):
        refresh.output_of(["-c", "import time; time.sleep(600)"], 0.1)


def test_a_part_that_fails_keeps_its_tables_and_the_next_still_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(refresh, "machine", lambda: "this machine")
    monkeypatch.setattr(refresh, "output_of", lambda arguments, seconds: TABLE.replace("FAILED", "2.0×"))
    with pytest.raises(SystemExit, match=r"These parts failed: public$"):
        refresh.main(["public", "xla", "--out", str(tmp_path)])
    before, after = (
        {place["name"]: place["body"] for place in places.PLACE.finditer((folder / "benchmarks.md").read_text("utf-8"))}
        for folder in (DOCS, tmp_path)
    )
    assert [name for name in before if before[name] != after[name]] == ["xla"]
    assert "| b | SCS | 2.0× |" in after["xla"] and "on this machine, with jax " in after["xla"]
