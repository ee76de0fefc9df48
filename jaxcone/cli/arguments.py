"""The command's options."""

import argparse
import ast
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from jaxcone import __version__, methods
from jaxcone.io import MAX_BYTES

_METHODS = {
    "interior-point": methods.InteriorPoint,
    "working-set": methods.WorkingSet,
    "multiplicative-weights": methods.MultiplicativeWeights,
    "active-set": methods.ActiveSet,
    "splitting": methods.Splitting,
    "pdhg": methods.PDHG,
}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
_EXIT_CODES = "The exit code is 0 if all is solved, 1 if something is not, and 2 after an error."


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    top = _CommandParser(prog="jaxcone", description="Conic optimization, in float64.", epilog=_EXIT_CODES)
    top.add_argument("--version", action="version", version=f"jaxcone {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary.capitalize() + ".", epilog=_EXIT_CODES)

    solve = command("solve", "solve linear, quadratic, second-order and semidefinite programs")
    reading = _add_files(solve, "an MPS, QPS, sparse SDPA, CBF or SeDuMi file", "mps", "qps", "sdpa", "cbf", "sedumi")
    reading.add_argument("--dual", action="store_true", help="solve the dual of a SeDuMi file, which is often smaller")

    ball = command("ball", "find the smallest ball around points")
    extra = _add_points(ball).add_mutually_exclusive_group()
    extra.add_argument("--label", type=_column, metavar="COLUMN", help="a column of labels, which is left out")
    extra.add_argument("--radii", type=_column, metavar="COLUMN", help="a column of radii, which makes the rows balls")

    svm = command("svm", "find the widest slab between two classes of points")
    reading = _add_points(svm)
    reading.add_argument("--label", type=_column, default=-1, metavar="COLUMN", help="the labels (default: the last)")
    reading.add_argument("--positive", metavar="LABEL", help="separate this class from all the others")
    penalty = _number(float, "a positive number", lambda value: value > 0)
    svm.add_argument("-C", type=penalty, default=math.inf, help="the soft margin's penalty (default: a hard margin)")

    demo = command("demo", "solve an efficient frontier as one batch")
    count = _number(int, "a whole number from 2 to 100000", lambda value: 2 <= value <= 100_000)
    demo.add_argument("--portfolios", type=count, default=256, metavar="N", help="how many (default: %(default)s)")
    _add_output(demo)
    return top


def _add_output(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print each result as one line of JSON")
    command.add_argument("--no-progress", action="store_true", help="show no progress, even on a terminal")
    command.add_argument("--no-cache", action="store_true", help="neither keep compiled code nor use what was kept")


def _add_files(command: argparse.ArgumentParser, what: str, *formats: str) -> Any:
    """Add what every command on files has, and return the group of the reader's options."""
    command.add_argument("files", nargs="+", metavar="FILE", help=f"{what}, which may be compressed")
    command.add_argument("--method", type=_method, metavar="NAME[:KEY=VALUE,...]", help=", ".join(_METHODS))
    tolerance = _number(float, "a finite number that is not negative", lambda value: 0 <= value < math.inf)
    command.add_argument("--tol", type=tolerance, help="the bound on the relative errors (default: 1e-8)")
    steps = _number(int, "a whole number that is not negative", lambda value: value >= 0)
    command.add_argument("--max-steps", type=steps, metavar="N", help="the step limit")
    command.add_argument("-o", "--solution", metavar="PATH", help="the solution's file, or a folder for several")
    _add_output(command)
    reading = command.add_argument_group("reading")
    reading.add_argument("--format", choices=formats, type=str.lower, help="(default: detected)")
    reading.add_argument("--encoding", metavar="NAME", help="the text's encoding (default: detected)")
    limit = f"the limit on a file and on its arrays, such as 500M or 4G (default: {MAX_BYTES / 2**30:g}G)"
    reading.add_argument("--max-bytes", type=_size, default=MAX_BYTES, metavar="SIZE", help=limit)
    return reading


def _add_points(command: argparse.ArgumentParser) -> Any:
    reading = _add_files(command, "a table or a LIBSVM file", "table", "libsvm")
    reading.description = "A COLUMN is a name in the table's header, or a position from 0. -1 is the last."
    reading.add_argument("--delimiter", type=_delimiter, help="one character, tab or space (default: detected)")
    reading.add_argument("--decimal", choices=".,", metavar="MARK", help=". or , (default: detected)")
    reading.add_argument("--header", action=argparse.BooleanOptionalAction, help="(default: detected)")
    marked = "whether lines that begin with #, %% or // are left out (default: yes, and one like a row warns)"
    reading.add_argument("--comments", action=argparse.BooleanOptionalAction, help=marked)
    reading.add_argument("--columns", type=_columns, metavar="COLUMN,...", help="the coordinates (default: all others)")
    return reading


def _refuse(text: str, expected: str) -> NoReturn:
    raise argparse.ArgumentTypeError(f"got {text!r}, expected {expected}")


def _number(kind: type, expected: str, allowed: Callable[[Any], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            _refuse(text, expected)
        return value if allowed(value) else _refuse(text, expected)

    return parse


def _size(text: str) -> float:
    match = re.fullmatch(r"(inf|\d*\.?\d+(?:e\d+)?) ?(?:([kmgt])i?)?b?", text.lower())
    if not match or not float(match[1]):
        _refuse(text, "a positive number of bytes, with K, M, G or T for powers of 1024")
    return float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")


def _delimiter(text: str) -> str:
    mark = _DELIMITERS.get(text.lower(), text)
    return mark if len(mark) == 1 and mark not in '"\r\n' else _refuse(text, "one character, tab or space")


def _column(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", text) else text


def _columns(text: str) -> list[int | str]:
    return [_column(name.strip()) for name in text.split(",")]


def _method(text: str) -> Any:
    """Parse `working-set:size=128` as `WorkingSet(size=128)`. The name of the class serves too."""
    name, _, settings = text.partition(":")
    kinds = {kind.__name__.lower(): kind for kind in _METHODS.values()}
    kind = kinds.get(re.sub("[-_]", "", name.lower())) or _refuse(name, f"one of {', '.join(_METHODS)}")
    options = {}
    for setting in filter(None, settings.split(",")):
        key, equals, value = (part.strip() for part in setting.partition("="))
        key = key.replace("-", "_")
        if not equals or key not in kind.__annotations__ or key == "_":
            known = ", ".join(field for field in kind.__annotations__ if field != "_")
            _refuse(setting, f"KEY=VALUE with a key among {known}")
        options[key] = _method(value) if key == "inner" else _literal(value)
    try:
        return kind(**options)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize())
    except (SyntaxError, ValueError):
        return text
