"""What a command found in one file, as text, as JSON and as a solution file."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcone.cli.terminal import printable
from jaxcone.cli.timing import Stopwatch
from jaxcone.core.status import Status

_ERRORS = ("primal_residual", "dual_residual", "gap")
_LISTED = 8


class Report(NamedTuple):
    """The outcome for one file. `solution` gives each unknown by name, and is empty where the status leaves none."""

    file: str
    status: Status
    figures: dict[str, Any]
    solution: dict[str, float]
    title: str
    advice: str
    steps: int
    watch: Stopwatch

    def text(self) -> str:
        """The report as a few lines for a person."""
        rows = {key.replace("_", " "): _show(key, value) for key, value in self.figures.items()}
        if self.solution:
            pairs = [f"{name} = {value:.8g}" for name, value in list(self.solution.items())[:_LISTED]]
            rows[self.title] = ", ".join(pairs) if len(self.solution) <= _LISTED else f"{len(self.solution)} entries"
        rows["steps"] = str(self.steps)
        rows["time"] = f"{duration(self.watch.seconds)}, after {duration(self.watch.compile_seconds)} to compile"
        if self.advice:
            rows["note"] = self.advice
        lines = [f"{self.file}: {self.status.name}", *(f"  {key:<17}{value}" for key, value in rows.items())]
        return "\n".join(map(printable, lines))

    def record(self) -> dict[str, Any]:
        """The whole report as a dict, for `to_json`."""
        costs = {"steps": self.steps, "seconds": self.watch.seconds, "compile_seconds": self.watch.compile_seconds}
        return {"file": self.file, "status": self.status.name, **self.figures, **costs, self.title: self.solution}

    def solution_file(self) -> str:
        """The text of a solution file: comments with the figures, then each name and its value, with every digit."""
        comments = {"status": self.status.name, **self.figures}
        lines = [f"# {key} {_one_line(str(_plain(value)))}" for key, value in comments.items()]
        lines += [f"{_one_line(name)} {value!r}" for name, value in self.solution.items()]
        return "\n".join(lines) + "\n"


def named(names: Sequence[str] | None, values: np.ndarray) -> dict[str, float]:
    """`values` by name. A missing name is `x1`, `x2`, ... by its place, and a repeated one gains a number."""
    entries: dict[str, float] = {}
    for place, value in enumerate(values.tolist(), 1):
        name = (names[place - 1] if names else "") or f"x{place}"
        while name in entries:
            name += f".{place}"
        entries[name] = value + 0.0
    return entries


def to_json(record: dict[str, Any]) -> str:
    """One line of strict JSON, which has null for a number that is not finite."""

    def convert(value: Any) -> Any:
        value = _plain(value)
        if isinstance(value, dict):
            return {key: convert(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [convert(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(convert(record), allow_nan=False)


def duration(seconds: float) -> str:
    """A time, to three digits."""
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _show(key: str, value: Any) -> str:
    value = _plain(value)
    return format(value, ".1e" if key in _ERRORS else ".10g") if isinstance(value, float) else str(value)
