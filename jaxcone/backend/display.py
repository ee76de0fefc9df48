"""One line of progress, redrawn in a terminal or a notebook and appended now and then to anything else."""

import shutil
import sys
import threading
import time
from typing import TextIO

_BAR = 20


class Line:
    """Shows the latest text that any thread gives it, with the time since it was made."""

    def __init__(self, file: TextIO | None = None) -> None:
        self._file = sys.stderr if file is None else file
        self._terminal = self._file.isatty()
        # A notebook's stream is no terminal, but it obeys a carriage return.
        self._redraws = self._terminal or type(self._file).__module__.startswith(("ipykernel", "google.colab"))
        self._pause = 0.1 if self._redraws else 5.0
        self._start, self._due = time.monotonic(), 0.0
        self._waiting: str | None = None
        self._width = 0
        self._lock = threading.Lock()

    def show(self, text: str, *, at_once: bool = False) -> None:
        """Make `text` the current line. Unless it is wanted `at_once`, it waits if another was drawn a moment ago."""
        with self._lock:
            now = time.monotonic()
            self._waiting = f"{now - self._start:6.1f} s  {text}"
            if at_once or now >= self._due:
                self._due = now + self._pause
                self._draw()

    def close(self) -> None:
        """Draw the last text, and end the line."""
        with self._lock:
            self._draw()
            if self._width:
                print(file=self._file, flush=True)
                self._width = 0

    def erase(self) -> None:
        """Wipe the line off a screen, in place of closing it."""
        with self._lock:
            print("\r" + " " * self._width, end="\r", file=self._file, flush=True)

    def _draw(self) -> None:
        text, self._waiting = self._waiting, None
        if text is None:
            return
        if not self._redraws:
            print(text, file=self._file, flush=True)
            return
        if self._terminal:
            # A carriage return cannot undo a line that has wrapped.
            text = text[: shutil.get_terminal_size().columns - 1]
        print("\r" + text.ljust(self._width), end="", file=self._file, flush=True)
        self._width = len(text)


def bar(done: int, total: int) -> str:
    """A bar and a count of instances."""
    return f"[{'#' * (_BAR * done // max(total, 1)):-<{_BAR}}] {done:,}/{total:,} instances"
