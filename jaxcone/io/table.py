"""Split CSV and whitespace tables into cells, and find the header and the decimal mark."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxcone.io.source import Source, parse_number, quote

_SPREADSHEET_ERROR = r"#(N/A|NV|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|//|%|```)")
_OPENING_QUOTE = re.compile(r'(^|[,;|\s])"')
_SAMPLE = 100
_MISSING = re.compile(rf"|na|n/a|nan|null|\?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_TELLING_COUNT = 100
"""From this many rows on, a first line that gives their number is taken to be no coincidence."""


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]
    text: str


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
                raise self.source.error(
                    f"got {len(row.cells)} values, expected {self.width} as at the top of the table"
                )
            count += 1
            yield row.cells
        if self.declared_rows not in (None, count):
            raise self.source.error(f"got {count} rows, but the line above them declares {self.declared_rows}")

    def number(self, cell: str) -> float:
        """A cell's value."""
        if self.decimal == ",":
            if "." in cell:
                raise self.source.error(f"got {quote(cell)} among decimal commas; use one mark and no other separator")
            if _is_number(cell):
                cell = cell.replace(",", ".")
        try:
            return self.source.number(cell)
        except ValueError:
            if self.is_missing(cell):
                raise self.source.error(f"got {quote(cell)}, a missing value; fill it in or remove the row") from None
            raise

    @staticmethod
    def is_missing(cell: str) -> bool:
        """Whether a cell is empty, or says that it is."""
        return _MISSING.fullmatch(cell) is not None

    def _lines(self, start: int = 0) -> Iterator[tuple[int, str]]:
        """The lines from `start` on, without comments. A line break inside quotes becomes a space."""
        source = self.source
        lines = source.lines()
        for text in lines:
            if source.line < start or _COMMENT.match(text):
                continue
            line, parts = source.line, [text]
            is_open = bool(text.count('"') % 2 and _OPENING_QUOTE.search(text))
            while is_open:
                parts.append(next(lines, ""))
                if not parts[-1]:
                    raise source.error("a quote opens here and never closes", line)
                is_open = not parts[-1].count('"') % 2
            yield line, " ".join(parts)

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
                yield Row(line, cells, text)

    def _find_delimiter(self, sample: list[tuple[int, str]], decimal: str | None) -> str:
        """The mark that sets most numbers apart. A comma loses a tie, since it also stands inside numbers."""

        def score(delimiter: str) -> int:
            return sum(
                sum(map(_is_number, cells))
                for _, cells, _ in self._split(sample, delimiter)
                if len(cells) > 1 and _is_data(cells) and not (delimiter == " " and any(map(_touches_comma, cells)))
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
        while _is_title(rows[start].cells, rows[start + 1 :]):
            start = next(k for k in range(start + 1, len(rows)) if _is_data(rows[k].cells))
        first, rest = rows[start], rows[start + 1 :]
        if header is False:
            return first
        above, width = rows[start - 1].cells if start else [], len(first.cells)
        named_pair = rest and len(above) == len(rest[0].cells) == 2
        if rest and not named_pair and self._gives_shape(first, rest[0], header):
            self.declared_rows = int(first.cells[0])
            return rest[0]
        padded = width if self.delimiter == " " else first.text.count(self.delimiter) + 1
        if len(above) in (width, padded):
            self.names = tuple(above)
        elif above and len(above) == width - 1 and first.text.startswith('"') and rows[start - 1].text.startswith('"'):
            self.names = ("", *above)  # R leaves the column of row names out of the header.
        elif header and rest:
            self.names = tuple(first.cells)
            return rest[0]
        elif len(rest) > 1 and _counts_columns(first.cells) and not any(_is_whole(row.cells) for row in rest):
            raise self._point_or("numbers the columns", first)
        return first

    def _point_or(self, other: str, row: Row) -> ValueError:
        return self.source.error(f"this line either is a point or {other}; pass header=False or header=True", row.line)

    def _gives_shape(self, row: Row, following: Row, header: bool | None) -> bool:
        """Whether `row` is `points dimension`. In the plane only the number of rows tells it from a point."""
        if len(row.cells) != 2 or not all(cell.isdecimal() and len(cell) < 19 for cell in row.cells):
            return False
        declared, dimension = map(int, row.cells)
        if dimension != len(following.cells):
            return False
        if dimension != 2 or header:
            return True
        if self.delimiter != " ":
            return False
        count = sum(1 for _ in self._split(self._lines(following.line), self.delimiter))
        if declared == count < _TELLING_COUNT or (declared > count and declared >= _TELLING_COUNT):
            raise self._point_or(f"declares {declared} rows, of which {count} follow", row)
        return declared == count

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


def _touches_comma(cell: str) -> bool:
    return cell.startswith(",") or cell.endswith(",")


def _is_data(cells: list[str]) -> bool:
    """Whether numbers, or gaps where they should be, are no fewer than words."""
    words = sum(not _is_number(cell) and not Table.is_missing(cell) for cell in cells)
    return words <= sum(map(_is_number, cells))


def _is_title(cells: list[str], below: list[Row]) -> bool:
    """A title may hold a number, as in `Survey 2024`, but it does not match the data below it."""
    gap = next((k for k, row in enumerate(below) if _is_data(row.cells)), None)
    if gap is None or 2 * sum(cell[:1].isalpha() and not _is_number(cell) for cell in cells) < len(cells):
        return False
    data = below[gap].cells
    return (gap > 0) + (len(cells) != len(data)) + all(map(_is_number, data)) >= 2


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is the `0,1,2` that a data frame without names writes."""
    return len(cells) > 1 and cells == [str(k) for k in range(len(cells))]


def _is_whole(cells: list[str]) -> bool:
    return all(cell.lstrip("+-").isdecimal() for cell in cells)
