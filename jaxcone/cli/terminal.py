"""One line of progress, which is rewritten in place and gone before anything else is printed."""

import sys
import threading
from contextlib import AbstractContextManager, nullcontext

from jaxcone.backend.display import Line
from jaxcone.backend.progress import reporting_to

_PERIOD = 0.1


class StatusLine:
    """A context that shows the time, the subject and the activity, if `wanted` and standard error is a terminal.

    A thread keeps the clock going while the main one is inside the compiler or the solver.
    """

    def __init__(self, subject: str, *, wanted: bool) -> None:
        self.visible = wanted and sys.stderr.isatty()
        self._subject, self._activity, self._line = printable(subject), "", Line()
        self._finished, self._clock = threading.Event(), threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> "StatusLine":
        if self.visible:
            self._clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        if self.visible:
            self._clock.join()
            self._line.erase()

    def show(self, activity: str) -> None:
        """Say at once what is going on now."""
        self._activity = activity
        if self.visible:
            self._draw()

    def steps(self) -> AbstractContextManager[None]:
        """A context in which the method's steps and figures become the activity."""
        return reporting_to(self.show) if self.visible else nullcontext()

    def _tick(self) -> None:
        while not self._finished.wait(_PERIOD):
            self._draw()

    def _draw(self) -> None:
        self._line.show(f"{self._subject}: {self._activity}", at_once=True)


def printable(text: str) -> str:
    """`text` on one line, with escapes for what a terminal would obey or could not show."""
    text = "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
