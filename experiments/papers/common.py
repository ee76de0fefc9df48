"""What the papers' scripts share: their options, their progress lines, their clock and their output."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure


def parser_for(description: str | None, quick: str) -> argparse.ArgumentParser:
    """A parser with the options of every script. `quick` says what the quick size is."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help=quick)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    return parser


def parse(parser: argparse.ArgumentParser, arguments: list[str] | None) -> argparse.Namespace:
    """The options. The folder is made now, so that a bad one does not cost a finished run."""
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: {error}")
    return options


def at_least(least: int) -> Callable[[str], int]:
    """The type of an integer option."""

    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"got {text}, expected at least {least}")
        return int(text)

    return integer


def progress(text: str) -> None:
    """Say what runs now, apart from the tables."""
    print(text, file=sys.stderr, flush=True)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the CPU seconds of all threads, which other processes disturb less than the wall clock."""
    start = time.process_time()
    result = jax.block_until_ready(function(*arguments))
    return result, time.process_time() - start


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    return "".join("| " + " | ".join(line) + " |\n" for line in [header, ["---"] * len(header), *lines])


def publish(path: Path, *tables: str) -> None:
    """Write the tables to a file and print them."""
    text = "\n".join(tables)
    path.write_text(text, encoding="utf-8")
    print(text)


def save(figure: Figure, path: Path, columns: int) -> None:
    """Write a figure, with one legend for all its panels."""
    entries = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
    figure.savefig(path, dpi=100)
