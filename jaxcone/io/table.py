"""Split CSV and whitespace tables into cells, and find the header and the decimal mark."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxcone.io.source import Source, parse_number, quote

_COMMENTS = ("#", "//", "%")
_SAMPLE = 100
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DATA_LIKE = re.compile(r"[+-]?[.,]?\d\S*")


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]


class Table:
    """The layout of a table, found from its first lines. `rows` then reads it in one pass."""

    def __init__(self, source: Source, delimiter: str | None, decimal: str | None, header: bool | None) -> None:
        self.source = source
        sample = list(itertools.islice(self._lines(), _SAMPLE))
        if sample and re.fullmatch("sep=.", sample[0][1], re.IGNORECASE):  # Excel's own mark.
            delimiter = delimiter or sample[0][1][-1]
        self.delimiter = delimiter or self._find_delimiter(sample, decimal)
        rows = list(self._split(sample, self.delimiter))
        if not rows:
            raise source.error("the file is empty", 0)
        self.declared_rows: int | None = None
        self.names: tuple[str, ...] | None = None
        self.first = self._find_start(rows, header)
        self.width = len(self.names or self.first.cells)
        self.decimal = decimal or self._find_decimal()

    def rows(self) -> Iterator[list[str]]:
        """The rows of data, all of one width."""
        count = 0
        for row in self._split(self._lines(self.first.line), self.delimiter):
            if len(row.cells) != self.width:
                raise self.source.error(f"got {len(row.cells)} values, expected {self.width} as in the first row")
            count += 1
            yield row.cells
        if self.declared_rows not in (None, count):
            raise self.source.error(f"got {count} rows, but the line above them declares {self.declared_rows}")

    def number(self, cell: str) -> float:
        """A cell's value."""
        if self.is_missing(cell):
            raise self.source.error(f"got {quote(cell)}, a missing value; fill it in or remove the row")
        if self.decimal == ",":
            if "." in cell:
                raise self.source.error(f"got {quote(cell)} among decimal commas; use one mark and no other separator")
            if _is_number(cell):
                cell = cell.replace(",", ".")
        return self.source.number(cell)

    @staticmethod
    def is_missing(cell: str) -> bool:
        """Whether a cell is empty, or says that it is."""
        return cell.lower() in _MISSING

    def _lines(self, start: int = 0) -> Iterator[tuple[int, str]]:
        source = self.source
        for text in source.lines():
            if source.line >= start and (not text.lstrip().startswith(_COMMENTS) or text.startswith("#N/A")):
                yield source.line, text

    def _split(self, lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
        for line, text in lines:
            if '"' in text:
                text = text.replace("\t", " ").strip() if delimiter == " " else text
                try:
                    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
                except csv.Error as error:
                    raise self.source.error(f"the quotes do not make a row ({error})", line) from None
            else:
                cells = text.split(None if delimiter == " " else delimiter)
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:  # Spreadsheets pad their rows.
                cells.pop()
            if cells:
                yield Row(line, cells)

    def _find_delimiter(self, sample: list[tuple[int, str]], decimal: str | None) -> str:
        """The mark under which most lines look like data. A comma comes last, since it also stands inside numbers."""

        def score(delimiter: str) -> int:
            return sum(
                len(cells) > 1 and _is_data(cells) and not (delimiter == " " and any(map(_ends_in_comma, cells)))
                for _, cells in self._split(sample, delimiter)
            )

        scores = {delimiter: score(delimiter) for delimiter in ";\t| " + ("" if decimal == "," else ",")}
        best = max(scores, key=scores.__getitem__)
        if not scores[best]:  # One column, or no numbers.
            marks = ";\t" if decimal == "," else ";\t,"
            return next((mark for mark in marks if sample and mark in sample[-1][1]), ";")
        # Tabs may align the columns as well as part them.
        if best == "\t" and all(text.split() == [c for c in text.split("\t") if c] for _, text in sample):
            widths = {len(text.split()) for _, text in sample}
            return " " if len(widths) == 1 else best
        return best

    def _find_start(self, rows: list[Row], header: bool | None) -> Row:
        """Pass over a title, a header and a line that gives the shape, and return the first row of data."""
        error = self.source.error
        start = next((k for k, row in enumerate(rows) if _is_data(row.cells)), None)
        if start is None:
            raise error(f"got {quote(self.delimiter.join(rows[-1].cells))}, expected a row of numbers", rows[-1].line)
        # A title may hold a number, as in `Survey 2024`, but it is not as wide as the table.
        while start + 1 < len(rows) and _is_title(rows[start].cells, rows[start + 1 :]):
            start = next(k for k in range(start + 1, len(rows)) if _is_data(rows[k].cells))
        first, rest = rows[start], rows[start + 1 :]
        if header is not False and rest and self._gives_shape(first, rest[0]):
            if len(rest[0].cells) == 2 and header is None and self.delimiter != " ":
                raise error(
                    "this line is either a point or the shape of the table; pass header=True or False", first.line
                )
            self.declared_rows = int(first.cells[0])
            return rest[0]
        above = rows[start - 1] if start else None
        if above and len(above.cells) == len(first.cells) and header is not False:
            self.names = tuple(above.cells)
        elif above and (any(map(_is_number, above.cells)) and len(above.cells) == len(first.cells)):
            return above
        elif header and rest:
            self.names = tuple(first.cells)
            return rest[0]
        elif header is None and len(rest) > 1 and _counts_columns(first.cells) and not _is_whole(rest[0].cells):
            raise error("this line is either a point or numbers the columns; pass header=True or False", first.line)
        if self.names and header is None and sum(map(_is_number, self.names)) * 2 >= len(self.names):
            raise error(
                "this line is either a damaged point or a header; pass header=True for a header", rows[start - 1].line
            )
        return first

    def _gives_shape(self, row: Row, following: Row) -> bool:
        """Whether `row` is `points dimension`. In the plane only the number of rows tells it from a point."""
        if len(row.cells) != 2 or not all(cell.isdecimal() and len(cell) < 19 for cell in row.cells):
            return False
        if int(row.cells[1]) != len(following.cells):
            return False
        count = int(row.cells[0])
        return len(following.cells) != 2 or count == sum(
            1 for _ in self._split(self._lines(following.line), self.delimiter)
        )

    def _find_decimal(self) -> str:
        """The mark in the first number that shows which it is. `1,234` does not, nor does `1.234` among semicolons."""
        doubtful = None
        for row in self._split(self._lines(self.first.line), self.delimiter):
            for cell in row.cells:
                if ("," in cell or "." in cell) and _is_number(cell):
                    if not _GROUPED.fullmatch(cell) or ("." in cell and self.delimiter != ";"):
                        return "," if "," in cell else "."
                    doubtful = doubtful or (cell, row.line)
        if doubtful:
            cause = f"{quote(doubtful[0])} has either a decimal mark or a separator of thousands"
            raise self.source.error(f"{cause}; pass decimal=',' or '.', or remove the separators", doubtful[1])
        return "."


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def _ends_in_comma(cell: str) -> bool:
    return cell.startswith(",") or cell.endswith(",")


def _is_data(cells: list[str]) -> bool:
    """Numbers, but for at most one label."""
    numbers = sum(map(_is_number, cells))
    return numbers > 0 and sum(map(bool, cells)) - numbers <= 1


def _is_title(cells: list[str], below: list[Row]) -> bool:
    following = next((k for k, row in enumerate(below) if _is_data(row.cells)), None)
    if following is None or all(_is_number(cell) or _DATA_LIKE.fullmatch(cell) for cell in cells):
        return False
    return following > 0 or (len(cells) != len(below[0].cells) and all(map(_is_number, below[0].cells)))


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is the `0,1,2` that a data frame without names writes."""
    return len(cells) > 1 and cells == [str(k) for k in range(len(cells))]


def _is_whole(cells: list[str]) -> bool:
    return all(cell.lstrip("+-").isdecimal() for cell in cells)
