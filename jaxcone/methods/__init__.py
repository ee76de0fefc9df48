"""The algorithms, each an immutable settings object with public `init`, `step` and `done`."""

from jaxcone.core.driver import RUNNING, Method, Run, iterate

__all__ = [
    "RUNNING",
    "Method",
    "Run",
    "iterate",
]
