"""Split the lines of a table into cells, and tell numbers from words."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcone.io.source import Source, parse_number

_SPREADSHEET_ERROR = r"#(N/A|NV|[A-Z/0]+[!?])"
_OPENING_QUOTE = re.compile(r'(^|[,;|\s])"')
_MISSING = re.compile(rf"|na|n/a|nan|null|\?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|//|%|```)\s*")


class TextLine(NamedTuple):
    """A line that is not blank."""

    number: int
    text: str
    is_comment: bool


class Row(NamedTuple):
    """The cells of one line. Spreadsheets pad their rows, so empty cells at the end count only towards `padded`."""

    line: int
    cells: list[str]
    padded: int
    text: str

    def fits(self, width: int) -> bool:
        """Whether this can be a row of a table that wide."""
        return len(self.cells) <= width <= self.padded

    def filled(self, width: int) -> list[str]:
        """The row's cells, and empty ones up to `width`."""
        return self.cells + [""] * (width - len(self.cells))


class Wanted(NamedTuple):
    """The columns that the caller asked for, by name or by position."""

    label: int | str | None
    columns: Sequence[int | str] | None

    @property
    def names(self) -> set[str]:
        return {column for column in (self.label, *(self.columns or ())) if isinstance(column, str)}

    def places(self, width: int) -> list[int]:
        """Where the coordinates stand, as far as that is known without the header."""
        if chosen := [k % width for k in self.columns or () if not isinstance(k, str) and -width <= k < width]:
            return chosen
        return [k for k in range(width) if self.label not in (k, k - width)]

    def is_data(self, row: Row) -> bool:
        """Whether a coordinate is a number, and words are no more than numbers there. Gaps alone count as data too."""
        cells = row.filled(row.padded)
        width = row.padded if self.columns else len(row.cells)
        coordinates = [cells[k] for k in self.places(width)] if width else []
        numbers = sum(map(is_number, coordinates))
        return sum(map(is_word, coordinates)) <= numbers if numbers else not any(map(is_word, cells))


def lines(source: Source, comments: bool, start: int = 0) -> Iterator[TextLine]:
    """The lines from `start` on. A line break inside quotes becomes a space."""
    texts = source.lines(keep="\t")
    for text in texts:
        if source.line < start:
            continue
        line, parts, is_comment = source.line, [text], comments and bool(COMMENT.match(text))
        is_open = not is_comment and bool(text.count('"') % 2 and _OPENING_QUOTE.search(text))
        while is_open:
            parts.append(next(texts, ""))
            if not parts[-1]:
                raise source.error("a quote opens here and never closes", line)
            is_open = not parts[-1].count('"') % 2
        yield TextLine(line, " ".join(parts), is_comment)


def split(source: Source, line: TextLine, delimiter: str) -> Row:
    """The cells of a line."""
    text = line.text
    if '"' in text:
        text = text.replace("\t", " ").strip() if delimiter == " " else text
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            if not line.is_comment:
                raise source.error(f"the quotes do not make a row ({error})", line.number) from None
            cells = [text]
    else:
        cells = text.split(None if delimiter == " " else delimiter)
    cells, padded = [cell.strip() for cell in cells], len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return Row(line.number, cells, padded, text)


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return parse_number(cell.replace(",", ".")) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it is."""
    return _MISSING.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not is_number(cell) and not is_missing(cell)
