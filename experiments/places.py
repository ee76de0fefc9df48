"""The marked places of the manual, which hold measured tables.

A place lies between the lines `<!-- measured: NAME -->` and `<!-- end -->`, and holds every table that the part NAME
prints. With `<!-- measured: NAME 2 -->` it holds only the second.
"""

import re
from pathlib import Path

PLACE = re.compile(r"(?P<mark><!-- measured: (?P<name>\w+) ?(?P<number>\d*) -->\n)(?P<body>.*?)<!-- end -->", re.DOTALL)


def tables_in(text: str) -> list[str]:
    """The Markdown tables of a text."""
    return re.findall(r"(?:^\|.*\|\n)+", text + "\n", re.MULTILINE)


def rows_of(table: str) -> list[dict[str, str]]:
    """The cells of each row, by the headings of their columns."""
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


def page_of(manual: Path, name: str) -> Path:
    """The page that has the places of this part."""
    for page in sorted(manual.rglob("*.md")):
        if any(place["name"] == name for place in PLACE.finditer(page.read_text(encoding="utf-8"))):
            return page
    raise ValueError(f"no page in {manual} has a place for {name}")


def filled(text: str, name: str, tables: list[str], source: str) -> str:
    """The page with these tables in the places of the part, and with the line `source` below the last."""
    own = [place for place in PLACE.finditer(text) if place["name"] == name]
    if not tables or (own[0]["number"] and len(own) != len(tables)):
        raise ValueError(f"it printed {len(tables)} tables, and its page has {len(own)} places for them")
    for place in reversed(own):
        blocks = [tables[int(place["number"]) - 1]] if place["number"] else tables
        body = "\n".join(["", *blocks, *[f"{source}\n"] * (place is own[-1]), ""])
        text = text[: place.start("body")] + body + text[place.end("body") :]
    return text
