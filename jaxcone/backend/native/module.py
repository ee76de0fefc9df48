"""The functions that a kernel's code calls: those of LLVM and of libraries, and its own loops."""

import time
from collections.abc import Callable

_PART_LINES = 1200
"""A part has at least this many lines, since LLVM has a fixed cost for each."""


class Module:
    """Collects functions, and hands them on in parts that can be compiled while the rest is still being written.

    Attributes:
        declarations: the line that declares each function whose code lies elsewhere, by its name.
    """

    def __init__(self, on_part: Callable[[str], None]) -> None:
        self.declarations: dict[str, str] = {}
        self._on_part, self._handed = on_part, list[str]()
        self._names: dict[str, str] = {}
        self._waiting: list[tuple[str, str]] = []

    def function(self, result: str, parameters: str, body: str) -> str:
        """The name of a function with this text, which is defined unless it has been already."""
        if (name := self._names.get(key := parameters + body)) is None:
            self._names[key] = name = f"@loop{len(self._names)}"
            self._waiting.append((f"fastcc {result} {name}({parameters})", body))
            if sum(body.count("\n") for _, body in self._waiting) >= _PART_LINES:
                self._on_part(self._unfinished())
                self._handed += [f"declare {head}" for head, _ in self._waiting]
                self._waiting = []
            if self._handed:
                time.sleep(0)  # The thread that compiles needs the interpreter's lock between its calls of LLVM.
        return name

    def _unfinished(self) -> str:
        return "\n".join([*self.declarations.values(), *(f"define {head} {body}" for head, body in self._waiting)])

    def last_part(self, *definitions: str) -> str:
        """The functions that have not been handed on, with these `definitions`, which may call any."""
        return "\n".join([self._unfinished(), *self._handed, *definitions])
