"""The options that `JaxconeSolver` takes from other solvers: their names for its own, and a limit on the time."""

import math
import numbers
import time
from collections.abc import Callable, Mapping
from typing import Any

from jaxcone.core.inputs import as_step_limit
from jaxcone.core.status import Status

_OPTIONS = ("method", "tol", "max_steps", "substitute", "max_bytes", "time_limit")
_ALIASES = {"eps": "tol", "max_iter": "max_steps", "max_iters": "max_steps"}


def renamed(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options under jaxcone's names. Raises for an unknown one, or for two names of one option that disagree."""
    options: dict[str, Any] = {}
    for key, value in given.items():
        if (name := _ALIASES.get(key, key)) not in _OPTIONS:
            raise TypeError(
                f"JaxconeSolver got the option {key!r}, expected one of {', '.join([*_OPTIONS, *_ALIASES])}"
            )
        if options.get(name) is None:
            options[name] = value
        elif value is not None and value != options[name]:
            raise TypeError(f"{key}: got {value!r}, but another name for the same option got {options[name]!r}")
    return options


class TimeLimit:
    """The seconds that are left for all the attempts at one problem.

    Compiled code cannot read a clock. So a solve is timed for one step, and then begun again with as many steps as the
    time that is left pays for. The step limit is traced, so that compiles nothing new.
    """

    def __init__(self, seconds: Any) -> None:
        if not (seconds is None or (isinstance(seconds, numbers.Real) and float(seconds) > 0)):
            raise ValueError(f"time_limit: got {seconds!r}, expected a positive number of seconds")
        self.left = math.inf if seconds is None else float(seconds)

    def run(self, solve: Callable[[Any], Any], max_steps: Any) -> Any:
        """The result of `solve(steps)`, which waits for its answer, for the most steps that both limits allow."""
        if self.left == math.inf:
            return solve(max_steps)
        # The first call compiles, and is not timed.
        most, result, steps, affordable = int(as_step_limit(max_steps, 2**31 - 1)), solve(0), 0, 1.0
        while result.status == Status.MAX_STEPS and self.left > 0 and (more := int(min(affordable, most))) > steps:
            began = time.perf_counter()
            result, steps = solve(more), more
            seconds = time.perf_counter() - began
            self.left -= seconds
            affordable = steps * self.left / seconds
        return result
