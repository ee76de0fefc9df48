"""Points, with or without labels, from a LIBSVM file or a table."""

import itertools
import os
import re
import unicodedata
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcone.io.assemble import Entries
from jaxcone.io.cells import Wanted, is_missing
from jaxcone.io.source import MAX_BYTES, Source, parse_number, quote
from jaxcone.io.table import TableLayout

_PAIR = re.compile(r"(^|\s)\d+:[^\s:]+($|\s)")


class Points(NamedTuple):
    """Points as the rows of `X`, their `labels` or None, and the header's `names` for the columns of `X` or None."""

    X: np.ndarray
    labels: np.ndarray | None
    names: tuple[str, ...] | None


def read_points(
    path: str | os.PathLike[str],
    *,
    label: int | str | None = None,
    columns: Sequence[int | str] | None = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    comments: bool | None = None,
    max_bytes: float = MAX_BYTES,
    encoding: str | None = None,
) -> Points:
    """The points in a LIBSVM file, a CSV file or a table with blanks between its columns, in float64.

    An option left at None is detected. Where a file can be read in two ways, the error names the option to pass.

    LIBSVM indices count from 1, or from 0 if that index occurs. A table may begin with a title, a header or a line
    `points dimension`, and naming a column also finds a header in a comment. An unnamed first column is taken for row
    names and dropped, and a missing value is an error. A line such as `1,5` is two columns unless `decimal=","`. A
    first row that may be numeric names, a second header, an empty row or a row of totals gives a warning.

    Args:
        path: the file, which may be compressed by gzip, bzip2 or xz.
        label: a table's column of labels, by its name in the header or by its position from 0 (−1 is the last).
            Labels are float64 if all are numbers, and strings otherwise. A LIBSVM file has its own, so it ignores this.
        columns: a table's columns of coordinates, given as `label` is. By default all the others.
        format: `"libsvm"` or `"table"`.
        delimiter: one character, or `" "` for any run of blanks and tabs.
        decimal: `"."` or `","`.
        header: whether a line of names, or of the table's shape, stands above the data.
        comments: whether a table's lines that begin with `#`, `%` or `//` are comments. By default they are, with a
            warning if one looks like a row.
        max_bytes: the limit on the unpacked file, and on `X`.
        encoding: that of the text. By default UTF-8, UTF-16 or UTF-32 as detected, or else Windows-1252.

    Raises:
        ValueError: with the file, the line and the cause.
    """
    if format not in (None, "libsvm", "table"):
        raise ValueError(f"format: got {format!r}, expected 'libsvm' or 'table'")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal: got {decimal!r}, expected '.' or ','")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter: got {delimiter!r}, expected one character other than a quote or a line end")
    source = Source(path, max_bytes, encoding)
    if format == "libsvm" or (format is None and _looks_like_libsvm(source)):
        if columns is not None:
            raise source.error("columns is for tables, and this is a LIBSVM file", 0)
        return _read_libsvm(source)
    choice = Wanted(label, None if columns is None else [columns] if isinstance(columns, str) else list(columns))
    points = _read_table(TableLayout(source, choice, delimiter, decimal, header, comments))
    source.warn()
    return points


def _looks_like_libsvm(source: Source) -> bool:
    for line in itertools.islice(source.lines(), 100):
        line = line.partition("#")[0]
        if _PAIR.search(line) and all(":" in word for word in line.split()[1:]):
            return parse_number(line.split()[0].partition(":")[0].replace(",", ".")) is not None
    return False


def _read_libsvm(source: Source) -> Points:
    """Read lines of `label index:value ...`. Indices count from 1, or from 0 if that index occurs.

    scikit-learn's reader does not serve: it is an extra, and its errors name no line.
    """
    entries = Entries()
    labels: list[float] = []
    count = width = 0
    for line in source.lines():
        words = line.partition("#")[0].split()
        if not words:
            continue
        labelled = ":" not in words[0]
        if count and labelled != bool(labels):
            raise source.error("some lines have a label and others have none")
        if labelled:
            labels.append(source.number(words[0]))
        for word in words[labelled:]:
            index, colon, value = word.partition(":")
            if not colon:
                raise source.error(f"got {quote(word)}, expected index:value")
            if index.lower() != "qid":
                column = source.integer(index, "the index")
                width = max(width, column + 1)
                source.reserve(8 * (count + 1) * width)
                entries.add(count, column, source.number(value), source.line)
        count += 1
    if not width:
        raise source.error("the file has no index:value pair", 0)
    source.reserve(8 * count * width)
    matrix = entries.matrix(source, (count, width))
    return Points(matrix[:, min(1, min(entries.columns)) :].toarray(), np.array(labels) if labels else None, None)


def _read_table(table: TableLayout) -> Points:
    source, names, place, columns = table.source, table.names, table.label, table.columns
    if not columns:
        raise source.error("there is no column of coordinates", table.first.line)
    values, labels = array("d"), []
    for cells in table.rows():
        source.reserve(8 * (len(values) + len(columns)))
        try:
            values.extend([table.number(cells[k]) for k in columns])
        except ValueError:
            text = [k for k in columns if cells[k][:1].isalpha() and not is_missing(cells[k])]
            if text and not values and parse_number(cells[text[0]]) is None:
                fix = f"pass label={text[0]} if this column holds labels, or choose others with columns"
                fix = fix if names else f"pass header=True if this line holds names, {fix}"
                raise source.error(f"got {quote(cells[text[0]])}, expected a number; {fix}") from None
            raise
        if place is not None:
            if is_missing(cells[place]):
                raise source.error(f"got {quote(cells[place])}, a missing label; fill it in or remove the row")
            labels.append(unicodedata.normalize("NFC", cells[place]))
    X = np.array(values).reshape(-1, len(columns))
    return Points(X, None if place is None else _as_labels(table, labels), names and tuple(names[k] for k in columns))


def _as_labels(table: TableLayout, labels: list[str]) -> np.ndarray:
    try:
        return np.array([table.number(label) for label in labels])
    except ValueError:
        table.source.reserve(4 * len(labels) * max(map(len, labels)), "its labels")
        return np.array(labels)
