"""The functions that a kernel's code calls: those of LLVM and of libraries, and its own loops."""

import hashlib
import time
from collections.abc import Callable, Container

_PART_LINES = 1200
"""A part has at least this many lines, since LLVM has a fixed cost for each."""


class Module:
    """Collects functions, and hands them on in parts that can be compiled while the rest is still being written.

    A function is named after its text. One that is `at_hand`, from an earlier kernel, is only declared.

    Attributes:
        declarations: the line that declares each function whose code lies elsewhere, by its name.
    """

    def __init__(self, on_part: Callable[[str], None], at_hand: Container[str] = ()) -> None:
        self.declarations: dict[str, str] = {}
        self._on_part, self._at_hand, self._is_compiling = on_part, at_hand, False
        self._heads: dict[str, str] = {}
        self._waiting: dict[str, str] = {}

    def function(self, result: str, parameters: str, body: str) -> str:
        """The name of a function with this text, which is defined unless it has been already."""
        name = "loop" + hashlib.sha256((parameters + body).encode()).hexdigest()[:32]
        if name not in self._heads:
            self._heads[name] = head = f"fastcc {result} @{name}({parameters})"
            if name not in self._at_hand:
                self._waiting[name] = f"define {head} {body}"
            if sum(text.count("\n") for text in self._waiting.values()) >= _PART_LINES:
                self._hand_on()
            if self._is_compiling:
                time.sleep(0)  # The thread that compiles needs the interpreter's lock between its calls of LLVM.
        return name

    def _hand_on(self) -> None:
        self._on_part("\n".join([*self.declarations.values(), *self._waiting.values()]))
        self._waiting, self._is_compiling = {}, True

    def last_part(self, *definitions: str) -> str:
        """These `definitions`, which may call any function. Its text is the same whatever was at hand."""
        if self._waiting:
            self._hand_on()
        loops = (f"declare {head}" for head in self._heads.values())
        return "\n".join([*self.declarations.values(), *loops, *definitions])
