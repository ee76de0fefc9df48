"""Where the data of a table begin, and what stands above them: titles, a header, or the table's shape.

A line that may be data is never passed over, and one that may be a header is never read as a point, without a word. The
word is an error where the other reading is as likely, and otherwise a warning.
"""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from jaxcone.io.cells import COMMENT, Row, Wanted, is_missing, is_number
from jaxcone.io.source import Source, quote

_TELLING_COUNT = 100
"""From this many rows on, a first line that gives their number is taken to be no coincidence."""

_LIKE_A_NUMBER = re.compile(r"[-+$€£<>~(]?\s*[.,]?\d")
_SETTLE = "pass header=False or header=True"


class Heading(NamedTuple):
    """The first row of data, the names of the columns, and the number of rows that the file declares."""

    first: Row
    names: tuple[str, ...] | None = None
    declared: int | None = None


class Top(NamedTuple):
    """A table's first rows and comments, with the caller's options and a way to count the rows from a line on."""

    source: Source
    rows: list[Row]
    comments: list[Row]
    delimiter: str
    choice: Wanted
    header: bool | None
    count_from: Callable[[int], int]

    def heading(self) -> Heading:
        """Find the heading. If it can be read in two ways, raise an error that names the option that settles it."""
        if self.header is not False and self.choice.names and (named := self._by_names()):
            return named
        rows, start = self.rows, self._first_data()
        first, rest = rows[start], rows[start + 1 :]
        named_pair = start and rest and len(rows[start - 1].cells) == len(rest[0].cells) == 2
        if self.header is not False and rest and not named_pair and self._gives_shape(first, rest[0]):
            return Heading(rest[0], declared=int(first.cells[0]))
        width = max(len(row.cells) for row in rows[start:] if first.fits(len(row.cells)))
        if found := self._below_header(start, width):
            return found
        if self.header and rest:
            return Heading(rest[0], tuple(first.filled(width)))
        if start and len(rows[start - 1].cells) == 1 and re.fullmatch(r"[+-]?\d+,\d+", first.text) and width == 2:
            cause = "this line is left out as a title; if it names one column, pass decimal=','"
            self.source.note("title", cause, rows[start - 1].line)
        if self.header is None:
            self._doubt(first, rest, width)
        # A comment such as "#,x,y" names the columns, the first of them "#".
        above = [row for row in self.comments if row.line < first.line and self.header is not False][-1:]
        if above and self.delimiter != " " and above[0].cells[0] == "#" and len(above[0].cells) == width:
            return Heading(first, tuple(above[0].cells))
        return Heading(first)

    def _by_names(self) -> Heading | None:
        """Take the first line with every name asked for as the header. It may be a comment, as NumPy writes one."""
        wanted = self.choice.names
        # A row of numbers may hold a numeric name by chance, so it comes last.
        for row in sorted((*self.rows, *self.comments), key=lambda row: all(map(is_number, row.cells))):
            below, readings = [other for other in self.rows if other.line > row.line], [row.cells]
            if row in self.comments:
                bare = [COMMENT.sub("", row.cells[0], count=1), *row.cells[1:]]
                readings += [bare, bare[1:]]
            readings = [names for names in readings if wanted <= set(names)]
            if not (readings and below) or any(self._is_numbers(other) for other in self.rows[: -len(below) - 1]):
                continue
            names = next((names for names in reversed(readings) if below[0].fits(len(names))), readings[0])
            if row in self.rows:
                names = list(self._names(row, below[0], max(len(names), len(below[0].cells))) or names)
            return Heading(below[0], tuple(names))
        return None

    def _is_numbers(self, row: Row) -> bool:
        return len(row.cells) > 1 and all(map(is_number, row.cells))

    def _first_data(self) -> int:
        rows = self.rows
        data = [k for k, row in enumerate(rows) if self.choice.is_data(row)]
        if not data:
            cause = f"got {quote(self.delimiter.join(rows[-1].cells))}, expected a row of numbers"
            fix = "choose them with columns"
            if self.comments:
                fix = "pass comments=False if lines that begin with # are rows"
            raise self.source.error(f"{cause}; {fix}", rows[-1].line)
        starts = (k for k, below in pairwise(data) if not self._is_title(rows[k], rows[below], below > k + 1))
        return next(starts, data[-1])

    def _is_title(self, row: Row, data: Row, apart: bool) -> bool:
        """Whether a row with a number in it is a title such as `Survey 2024`, which does not match the data below."""
        if 2 * sum(cell[:1].isalpha() and not is_number(cell) for cell in row.cells) < len(row.cells):
            return False
        chosen = [row.filled(row.padded)[k] for k in self.choice.places(row.padded)]
        if row.padded == data.padded and all(map(is_number, chosen)):
            return False
        return apart + (not data.fits(len(row.cells))) + all(map(is_number, data.filled(len(row.cells)))) >= 2

    def _names(self, row: Row, first: Row, width: int) -> tuple[str, ...] | None:
        """The names in `row`, if it has the shape of a header for data that begin with `first`."""
        are_quoted = first.text.startswith('"') and row.text.startswith('"')
        if are_quoted and len(row.cells) == width - 1 and not row.fits(width):
            return ("", *row.cells)  # R leaves the column of row names out of the header.
        width = len(row.cells) if first.fits(len(row.cells)) else width
        covers = len(row.cells) > max(self.choice.places(width), default=0) or len(row.cells) > 1
        return tuple(row.filled(width)) if row.fits(width) and covers else None

    def _below_header(self, start: int, width: int) -> Heading | None:
        """Find a header above the row `start`. The data begin there, or at an earlier row that is more like data."""
        first, places = self.rows[start], self.choice.places(width)
        names, held = None, None
        for row in self.rows[:start]:
            coordinates = [row.filled(width)[k] for k in places]
            numeric = any(_LIKE_A_NUMBER.match(cell) for cell in coordinates)
            gaps = all(map(is_missing, coordinates))
            blank = gaps and sum(map(bool, row.cells)) > 1
            if held and row.fits(width) and (numeric or blank):
                first = row
                break
            found = None if gaps else self._names(row, first, width)
            if held or (gaps and row.fits(width) and (blank or not row.cells[0])):
                self._pass_over(held if held and found else row)
            if found:
                names, held = found, row
                if self.header is False:
                    self._pass_over(row)
                elif self.header is None and numeric:
                    self.source.note("names", f"this line is read as the header; {_SETTLE}", row.line)
        return Heading(first, None if self.header is False else names) if held else None

    def _pass_over(self, row: Row) -> None:
        self.source.note("above", f"{quote(row.text)} is neither the header nor a point, and is left out", row.line)

    def _doubt(self, first: Row, rest: list[Row], width: int) -> None:
        """Warn or raise if the first row may be a header whose names are numbers."""
        cells, others = first.filled(width), [row.filled(width) for row in rest]
        places = [k for k in range(width) if is_number(cells[k])]
        if not (others and places):
            return
        whole = _whole([cells[k] for k in places])
        below = [numbers for row in others if (numbers := _whole([row[k] for k in places]))]
        rising = bool(whole) and all(a < b for a, b in pairwise(whole))
        counts = whole == list(range(len(places)))
        # A word or a gap at the head of a column of numbers, like the corner above a data frame's index.
        corner = any(not is_number(cells[k]) and all(is_number(row[k]) for row in others) for k in range(width))
        lacks = any(not is_number(cells[k]) for k in self.choice.places(width))
        if (counts and len(places) > 1 and len(rest) > 1 and not below) or (
            corner and (counts or (rising and lacks and _in_steps(whole) and whole[0]))
        ):
            raise self._point_or("numbers the columns", first)
        years = rising and whole[0] >= 1000 and not any(min(row) >= 1000 and _in_steps(row) for row in below)
        regular = _in_steps(whole) and (years or (len(whole) > 2 and not any(map(_in_steps, below))))
        if counts or corner or (rising and (regular or (len(rest) > 1 and not below))):
            self.source.note("names", f"this line is read as a point, but may be a header; {_SETTLE}", first.line)

    def _point_or(self, other: str, row: Row) -> ValueError:
        return self.source.error(f"this line either is a point or {other}; {_SETTLE}", row.line)

    def _gives_shape(self, row: Row, following: Row) -> bool:
        """Whether `row` is `points dimension`. In the plane only the number of rows tells it from a point."""
        if len(row.cells) != 2 or not all(cell.isdecimal() and len(cell) < 19 for cell in row.cells):
            return False
        declared, dimension = map(int, row.cells)
        if dimension != len(following.cells):
            return False
        if dimension != 2 or self.header:
            return True
        if self.delimiter != " ":
            return False
        count = self.count_from(following.line)
        if declared == count < _TELLING_COUNT or (declared > count and declared >= _TELLING_COUNT):
            raise self._point_or(f"declares {declared} rows, of which {count} follow", row)
        return declared == count


def _whole(cells: list[str]) -> list[int]:
    """The numbers in these cells if all are written as whole ones, or else none."""
    return [int(cell) for cell in cells] if all(re.fullmatch(r"[+-]?\d{1,18}", cell) for cell in cells) else []


def _in_steps(numbers: list[int]) -> bool:
    return len({b - a for a, b in pairwise(numbers)}) == 1
