"""Read a CSV or whitespace table row by row, once its delimiter, heading and decimal mark are found."""

import itertools
import re
from collections.abc import Iterator

from jaxcone.io.cells import Row, TextLine, Wanted, is_missing, is_number, is_word, lines, split
from jaxcone.io.heading import Top
from jaxcone.io.source import Source, quote

_SAMPLE = 100
_TOTAL = re.compile(r"(grand )?(totals?|sum|average):?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class TableLayout:
    """The layout of a table, found from its first lines. `rows` then reads it in one pass.

    Attributes:
        label, columns: the positions of the chosen columns.
    """

    def __init__(
        self,
        source: Source,
        choice: Wanted,
        delimiter: str | None,
        decimal: str | None,
        header: bool | None,
        comments: bool | None,
    ) -> None:
        self.source, self._comments = source, comments
        sample = self._sample()
        if sample and re.fullmatch("sep=.", sample[0].text, re.IGNORECASE):  # Excel's own mark.
            delimiter, sample = delimiter or sample[0].text[-1], sample[1:]
        self.delimiter = delimiter or _find_delimiter(source, sample, choice, decimal)
        rows, remarks = (
            [row for line in sample if line.is_comment == kind and (row := split(source, line, self.delimiter)).cells]
            for kind in (False, True)
        )
        if not rows:
            fix = " but for comments; pass comments=False if lines that begin with # are rows" if remarks else ""
            raise source.error("the file is empty" + fix, 0)
        top = Top(source, rows, remarks, self.delimiter, choice, header, lambda line: sum(1 for _ in self._rows(line)))
        self.first, self.names, self._declared = top.heading()
        fitting = [len(row.cells) for row in rows if row.line >= self.first.line and self.first.fits(len(row.cells))]
        self.width = len(self.names) if self.names else max(fitting)
        self.label = None if choice.label is None else self._find_column(choice.label)
        # An unnamed first column is a data frame's index, or a spreadsheet's margin.
        self.columns = [k for k in range(bool(self.names and not self.names[0]), self.width) if k != self.label]
        if choice.columns is not None:
            self.columns = [self._find_column(column) for column in choice.columns]
        self.decimal = decimal or self._find_decimal()

    def rows(self) -> Iterator[list[str]]:
        """The rows of data, all of one width."""
        source, count, empty = self.source, 0, 0
        for line in lines(source, self._comments is not False):
            row = split(source, line, self.delimiter)
            if line.is_comment:
                self._doubt_comment(row)
            elif not row.cells:
                if row.padded >= self.width and (count or self.names or line.text == '""'):
                    empty = empty or row.line
            elif row.line < self.first.line:
                empty = 0
            elif not row.fits(self.width):
                raise source.error(f"got {len(row.cells)} values, expected {self.width} as at the top of the table")
            else:
                if empty:
                    source.note("empty", "a row with no values is left out", empty)
                count, last = count + 1, row
                yield row.filled(self.width)
        if count > 1 and any(_TOTAL.fullmatch(cell) for cell in last.cells):
            source.note("total", "this line looks like a total, and is read as a point; remove it if so", last.line)
        if self._declared not in (None, count):
            raise source.error(f"got {count} rows, but the line above them declares {self._declared}")

    def number(self, cell: str) -> float:
        """A cell's value."""
        if self.decimal == ",":
            if "." in cell:
                raise self.source.error(f"got {quote(cell)} among decimal commas; use one mark and no other separator")
            if is_number(cell):
                cell = cell.replace(",", ".")
        try:
            return self.source.number(cell)
        except ValueError:
            if is_missing(cell):
                raise self.source.error(f"got {quote(cell)}, a missing value; fill it in or remove the row") from None
            raise

    def _sample(self) -> list[TextLine]:
        """The first lines, with the comments nearest to the data among them."""
        rest = lines(self.source, self._comments is not False)
        top: list[TextLine] = []
        for line in rest:
            top = [*top[1 - _SAMPLE :], line]
            if not line.is_comment:
                break
        return top + list(itertools.islice((line for line in rest if not line.is_comment), _SAMPLE - 1))

    def _rows(self, start: int) -> Iterator[Row]:
        for line in lines(self.source, self._comments is not False, start):
            if not line.is_comment and (row := split(self.source, line, self.delimiter)).cells:
                yield row

    def _doubt_comment(self, row: Row) -> None:
        """Warn of a comment with no word in a coordinate's place. It may be a row that begins with the mark."""
        if self._comments is None and row.padded >= self.width:
            cells = row.filled(self.width)
            if not any(is_word(cells[k]) for k in self.columns):
                fix = "pass comments=False or comments=True"
                self.source.note("comment", f"this line is left out as a comment, but may be a row; {fix}", row.line)

    def _find_column(self, column: int | str) -> int:
        names, width = self.names or (), self.width
        if isinstance(column, str):
            if names.count(column) != 1:
                known = f"the header has {', '.join(map(quote, names[:20]))}" if names else "the table has no header"
                raise self.source.error(f"{column!r} does not name one column: {known}", 0)
            return names.index(column)
        if not -width <= column < width:
            cause = f"column {column} is not among the table's {width}, counted from 0"
            raise self.source.error(cause, self.first.line)
        return column % width

    def _find_decimal(self) -> str:
        """The decimal mark of the first number that shows it. `1,234` does not, nor does `1.234` among semicolons."""
        doubtful, needed = None, self.columns + ([] if self.label is None else [self.label])
        for row in self._rows(self.first.line):
            for cell in (row.cells[k] for k in needed if k < len(row.cells)):
                if ("," in cell or "." in cell) and is_number(cell):
                    if not _GROUPED.fullmatch(cell) or ("." in cell and self.delimiter != ";"):
                        return "," if "," in cell else "."
                    doubtful = doubtful or (cell, row.line)
        if doubtful:
            cause = f"{quote(doubtful[0])} has either a decimal mark or a separator of thousands"
            raise self.source.error(f"{cause}; pass decimal=',' or '.', or remove the separators", doubtful[1])
        return "."


def _find_delimiter(source: Source, sample: list[TextLine], choice: Wanted, decimal: str | None) -> str:
    """The mark that sets most numbers apart. A comma loses a tie, since it also stands inside numbers."""
    sample = [line for line in sample if not line.is_comment]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for line in sample if (row := split(source, line, delimiter)).cells and row.padded > 1]
        rows = [row for row in rows if not (delimiter == " " and any(map(_touches_comma, row.cells)))]
        counts = [(sum(map(is_number, row.cells)), choice.is_data(row)) for row in rows]
        # Where the caller chose the columns, the others may all be words.
        return sum(count for count, is_data in counts if is_data or choice.names), sum(count for count, _ in counts)

    scores = {delimiter: score(delimiter) for delimiter in ";\t| " + ("" if decimal == "," else ",")}
    best = max(scores, key=scores.__getitem__)
    if not scores[best][0]:  # One column, or no numbers.
        marks = ";\t" if decimal == "," else ";\t,"
        return next((mark for mark in marks if sample and mark in sample[-1].text.rstrip()), ";")
    # Tabs may align the columns as well as part them.
    has_gaps = choice.columns is not None and len({line.text.count("\t") for line in sample}) == 1
    if best == "\t" and not has_gaps and len({len(line.text.split()) for line in sample}) == 1:
        return " " if all(line.text.split() == [c for c in line.text.split("\t") if c] for line in sample) else best
    return best


def _touches_comma(cell: str) -> bool:
    return cell.startswith(",") or cell.endswith(",")
