"""One line of progress, which is rewritten in place and gone before anything else is printed."""

import io
import re
import shutil
import sys
import threading
import time
from contextlib import AbstractContextManager
from typing import TextIO, cast

from jaxcone.backend.progress import progress

_PERIOD = 0.1


class StatusLine:
    """A context that shows the time, the subject and the activity, if `wanted` and standard error is a terminal.

    A thread keeps the clock going while the main one is inside the compiler or the solver.
    """

    def __init__(self, subject: str, *, wanted: bool) -> None:
        self.visible = wanted and sys.stderr.isatty()
        self._subject, self._activity = printable(subject), ""
        self._started, self._width = time.perf_counter(), 0
        self._lock, self._finished = threading.Lock(), threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "StatusLine":
        if self.visible:
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        if self.visible:
            self._clock.join()
            self._write("")

    def show(self, activity: str) -> None:
        """Say at once what is going on now."""
        self._activity = activity
        if self.visible:
            self._draw()

    def steps(self) -> AbstractContextManager[None]:
        """A context in which the method's steps and figures become the activity."""
        return progress(self.visible, file=cast(TextIO, _Relay(self)))

    def _tick(self) -> None:
        while not self._finished.wait(_PERIOD):
            self._draw()

    def _draw(self) -> None:
        line = f"{time.perf_counter() - self._started:.1f} s  {self._subject}: {self._activity}"
        self._write(line[: max(shutil.get_terminal_size().columns - 1, 1)])  # A line that wraps cannot be rewritten.

    def _write(self, line: str) -> None:
        with self._lock:
            sys.stderr.write("\r" + line.ljust(self._width) + ("" if line else "\r"))
            sys.stderr.flush()
            self._width = len(line)


class _Relay(io.TextIOBase):
    """A terminal for the library's own line of progress, which passes on all but its clock."""

    def __init__(self, line: StatusLine) -> None:
        self._line = line

    def isatty(self) -> bool:
        return True

    def write(self, text: str) -> int:
        if activity := re.sub(r"^[0-9.]+ s +", "", text.strip()):
            self._line.show(activity)
        return len(text)


def printable(text: str) -> str:
    """`text` on one line, with escapes for what a terminal would obey or could not show."""
    text = "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
