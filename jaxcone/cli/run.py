"""Run a command over its files, and turn every failure into one line and an exit code."""

import atexit
import contextlib
import gc
import os
import re
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from jaxcone.backend.precision import in_float64
from jaxcone.cli import commands
from jaxcone.cli.arguments import parser
from jaxcone.cli.cache import persistent_cache
from jaxcone.cli.demo import demo
from jaxcone.cli.destinations import destinations, write
from jaxcone.cli.report import to_json
from jaxcone.cli.terminal import StatusLine, printable
from jaxcone.cli.timing import Stopwatch
from jaxcone.core.status import Status

SOLVED, NOT_SOLVED, ERROR = 0, 1, 2

_COMMANDS = {"solve": commands.solve, "ball": commands.ball, "svm": commands.svm}
_FILES_BETWEEN_CLEARINGS = 16
# The library's messages name its keywords, and here the reader has options.
_OPTIONS = {
    r"raise max_bytes": "raise --max-bytes",
    r"pass header=False or header=True": "pass --no-header or --header",
    r"pass header=True": "pass --header",
    r"pass comments=False or comments=True": "pass --no-comments or --comments",
    r"pass comments=False": "pass --no-comments",
    r"pass (label|decimal|delimiter|encoding|format)=": r"pass --\1 ",
    r"with columns$": "with --columns",
    r": columns is for": ": --columns is for",
    r": dual=True is for": ": --dual is for",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, and return 0 if all is solved, 1 if something is not, and 2 after an error."""
    if argv is None:
        # On its way out Python would walk over every object of JAX's, for as long as a small solve takes.
        atexit.register(gc.freeze)
    try:
        options = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with in_float64("The command"), _interruptible(), persistent_cache(not options.no_cache):
            code = (SOLVED if demo(options) else NOT_SOLVED) if options.command == "demo" else _run_files(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain once more when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ERROR
    except Exception as error:
        _complain(_cause(error))
        return ERROR
    return code


def _run_files(options: Namespace) -> int:
    targets = destinations(options.files, options.solution)
    code = SOLVED
    for count, file in enumerate(options.files, 1):
        subject = (f"[{count}/{len(options.files)}] " if len(options.files) > 1 else "") + Path(file).name
        code = max(code, _run_file(file, subject, targets.get(file), options))
        if count % _FILES_BETWEEN_CLEARINGS == 0:
            jax.clear_caches()  # Each shape has its own executable, and a large folder's would fill the memory.
    return code


def _run_file(file: str, subject: str, target: Path | None, options: Namespace) -> int:
    try:
        with warnings.catch_warnings(record=True) as notes, StatusLine(subject, wanted=not options.no_progress) as line:
            warnings.simplefilter("always", UserWarning)
            line.show("reading")
            report = _COMMANDS[options.command](file, options, Stopwatch(line))
    except Exception as error:
        cause = _cause(error)
        cause = cause if cause.startswith((f"{file}:", f"{file},")) else f"{file}: {cause}"
        _complain(cause)
        if options.json:
            print(to_json({"file": file, "status": "ERROR", "error": cause}), flush=True)
        return ERROR
    for note in notes:
        _complain(f"warning: {_with_options(str(note.message))}")
    print(to_json(report.record()) if options.json else report.text(), flush=True)
    if target is not None:
        try:
            write(target, report.solution_file())
        except ValueError as error:
            _complain(str(error))
            return ERROR
    return SOLVED if report.status == Status.SOLVED else NOT_SOLVED


def _cause(error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0]
    if isinstance(error, MemoryError):
        return f"out of memory: {cause}" if cause else "out of memory"
    if not isinstance(error, ValueError | TypeError | OSError):
        return f"{type(error).__name__}: {cause}"
    return _with_options(cause)


def _with_options(message: str) -> str:
    for keyword, option in _OPTIONS.items():
        message = re.sub(keyword, option, message)
    return message


def _complain(message: str) -> None:
    print(f"jaxcone: {printable(message)}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's own handler would wait for the compiler or the solver."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
