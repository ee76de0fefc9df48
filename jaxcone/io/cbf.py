"""Read the Conic Benchmark Format (CBF) of CBLIB, versions 1 to 4."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from jaxcone.exchange.rows import ConeRows, triangle_index
from jaxcone.io.assemble import Entries, NamedProgram, assemble, reserve, triangle_names
from jaxcone.io.file_cones import matrix_order
from jaxcone.io.source import Source, quote

KINDS = {"F": "free", "L+": "nonnegative", "L-": "nonpositive", "L=": "zero", "Q": "second_order", "QR": "rotated"}
_STRUCTURE = ("VER", "OBJSENSE", "POWCONES", "POW*CONES", "PSDVAR", "VAR", "INT", "PSDCON", "CON")
# What the indices of each data section run over: i constraints, j variables, I and J their matrix kinds, and r and c
# the rows and columns of that matrix.
_DATA = {
    "OBJFCOORD": "Jrc",
    "OBJACOORD": "j",
    "OBJBCOORD": "",
    "FCOORD": "iJrc",
    "ACOORD": "ij",
    "BCOORD": "i",
    "HCOORD": "Ijrc",
    "DCOORD": "Irc",
}
_COEFFICIENTS = {"CON": ("ACOORD", "FCOORD"), "PSDCON": ("HCOORD",)}
_INDEX_NAMES = {"i": "the constraint", "j": "the variable", "I": "the PSD constraint", "J": "the PSD variable"}


def read_cbf(source: Source) -> NamedProgram:
    """Read CBF. The unknowns are the scalars, and then each matrix's lower triangle by rows."""
    return _CbfParser(source).parse()


class _CbfParser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.lines: Iterator[list[str]] = filter(None, (line.partition("#")[0].split() for line in source.lines()))
        self.section = ""
        self.seen: set[str] = set()
        self.blocks: dict[str, list[ConeRows]] = {"VAR": [], "PSDVAR": [], "CON": [], "PSDCON": []}
        self.unknowns = self.dense_entries = 0
        self.maximize = False
        self.weights: dict[str, list[tuple[float, ...]]] = {"POW": [], "POW*": []}
        # One matrix holds everything: the objective is its last row, and the constants are its last column.
        self.entries = Entries()

    def parse(self) -> NamedProgram:
        error = self.source.error
        for words in self.lines:
            keyword = words[0].upper()
            if keyword == "CHANGE":
                self.source.note("change", "CHANGE begins another instance; only the first is read")
                break
            if keyword not in _STRUCTURE and keyword not in _DATA:
                if self.section and not keyword[0].isalpha():
                    raise error(f"{self.section} has more lines than it declares")
                raise error(f"unknown section {quote(words[0])}")
            if len(words) > 1:
                raise error(f"got {quote(words[1])} after {keyword}, expected it on the next line")
            if not self.seen and keyword != "VER":
                raise error(f"got {keyword}, expected VER first")
            if keyword in self.seen:
                raise error(f"the section {keyword} comes a second time")
            if keyword in self.blocks and not self.seen.isdisjoint(_DATA):
                raise error(f"{keyword} has to come before the coordinates")
            self.seen.add(keyword)
            self.section = keyword
            (self.data if keyword in _DATA else self.structure)()
        if "OBJSENSE" not in self.seen:
            raise error("the file ends without OBJSENSE, so it is empty or cut off")
        if not self.unknowns:
            raise error("the file ends without a variable, so it may be cut off")
        if any(self.blocks[key] and self.seen.isdisjoint(sections) for key, sections in _COEFFICIENTS.items()):
            raise error("the file ends without the coefficients of its constraints, so it may be cut off")
        return self.program()

    def fields(self, count: int) -> list[str]:
        words = next(self.lines, None)
        if words is None:
            raise self.source.error(f"the file is cut off inside {self.section}")
        if len(words) != count:
            if words[0].upper() in _STRUCTURE or words[0].upper() in _DATA:
                raise self.source.error(f"{self.section} has fewer lines than it declares")
            raise self.source.error(f"got {len(words)} fields in {self.section}, expected {count}")
        return words

    def count(self, what: str, low: int = 0) -> int:
        return self.source.integer(self.fields(1)[0], what, low)

    def structure(self) -> None:
        source, section = self.source, self.section
        if section == "VER":
            source.integer(self.fields(1)[0], "the version", 1, 4)
        elif section == "OBJSENSE":
            (sense,) = self.fields(1)
            if sense.upper() not in ("MIN", "MAX"):
                raise source.error(f"got {quote(sense)} for OBJSENSE, expected MIN or MAX")
            self.maximize = sense.upper() == "MAX"
        elif section == "INT":
            if self.count("the number of integer variables"):
                name = f"x{self.count('the variable')}"
                raise source.error(f"{name!r} is an integer variable; jaxcone solves continuous problems only")
        elif section.startswith("POW"):
            count, total = (source.integer(word, f"the size of {section}") for word in self.fields(2))
            table = self.weights[section.removesuffix("CONES")]
            for _ in range(count):
                table.append(tuple(self.weight() for _ in range(self.count("the number of weights", 1))))
                if not min(table[-1]) / sum(table[-1]) > np.finfo(float).tiny:
                    raise source.error("the weights of this cone are too large or too far apart for float64")
            if (found := sum(map(len, table))) != total:
                raise source.error(f"the cones of {section} have {found} weights in all, but it declares {total}")
        elif section.startswith("PSD"):
            for _ in range(self.count("the number of matrices")):
                self.declare(ConeRows("psd", self.count("the order of the matrix", 1)))
        else:
            total, count = (source.integer(word, f"the size of {section}") for word in self.fields(2))
            for _ in range(count):
                self.declare(self.cone(*self.fields(2)))
            if (found := sum(block.size for block in self.blocks[section])) != total:
                raise source.error(f"the cones of {section} have {found} entries in all, but it declares {total}")

    def weight(self) -> float:
        (word,) = self.fields(1)
        if (weight := self.source.number(word)) <= 0:
            raise self.source.error(f"got {quote(word)}, expected a positive weight")
        return weight

    def cone(self, name: str, word: str) -> ConeRows:
        name, source, what = name.upper(), self.source, "the size of the cone"
        if name in KINDS:
            return ConeRows(KINDS[name], source.integer(word, what, 2 if name == "QR" else 0))
        if name in ("EXP", "EXP*"):
            return ConeRows(name, source.integer(word, what, 3, 3))
        if name == "SVECPSD":
            order = matrix_order(size := source.integer(word, what))
            if order * (order + 1) != 2 * size:
                raise source.error(f"got {quote(word)} for {what}, expected the number of entries of a triangle")
            return ConeRows(name, size)
        if match := re.fullmatch(r"@(\d+):(POW\*?)", name):
            table = self.weights[match[2]]
            weights = table[source.integer(match[1], f"the entry of {match[2]}CONES", 0, len(table) - 1)]
            return ConeRows(match[2], source.integer(word, what, len(weights)), weights)
        known = ", ".join([*KINDS, "EXP", "EXP*", "@k:POW", "@k:POW*", "SVECPSD"])
        raise source.error(f"got the cone {quote(name)}, expected one of {known}")

    def declare(self, block: ConeRows) -> None:
        self.blocks[self.section].append(block)
        self.unknowns += block.rows if self.section.endswith("VAR") else 0
        self.dense_entries += 0 if (self.section, block.kind) == ("VAR", "free") else block.entries
        reserve(self.source, self.unknowns, self.dense_entries)

    def starts(self, scalars: str, matrices: str) -> list[int]:
        """Where each matrix begins, after the scalars, and where the last one ends."""
        first = sum(block.rows for block in self.blocks[scalars])
        return list(itertools.accumulate((block.rows for block in self.blocks[matrices]), initial=first))

    def data(self) -> None:
        source, form = self.source, _DATA[self.section]
        rows, columns = self.starts("CON", "PSDCON"), self.starts("VAR", "PSDVAR")
        counts = {"i": rows[0], "j": columns[0], "I": len(rows) - 1, "J": len(columns) - 1}
        outer = form.removesuffix("rc")
        for _ in range(self.count("the number of coordinates") if form else 1):
            words = self.fields(len(form) + 1)
            at = {key: source.integer(words[k], _INDEX_NAMES[key], 0, counts[key] - 1) for k, key in enumerate(outer)}
            row, column, value = at.get("i", rows[-1]), at.get("j", columns[-1]), source.number(words[-1])
            if outer != form:
                order = (self.blocks["PSDCON"][at["I"]] if "I" in at else self.blocks["PSDVAR"][at["J"]]).size
                r, c = (source.integer(word, "the place in the matrix", 0, order - 1) for word in words[-3:-1])
                if "I" in at:
                    row = rows[at["I"]] + triangle_index(r, c)
                else:
                    # An inner product of symmetric matrices counts each entry off the diagonal twice.
                    column, value = columns[at["J"]] + triangle_index(r, c), value * (1 if r == c else 2)
            self.entries.add(row, column, value, source.line)

    def program(self) -> NamedProgram:
        blocks, n, m = self.blocks, self.unknowns, self.starts("CON", "PSDCON")[-1]
        matrix = self.entries.matrix(self.source, (m + 1, n + 1))
        objective = matrix[[m]].toarray()[0]
        G = scipy.sparse.vstack([matrix[:m, :n], scipy.sparse.eye_array(n)], format="csr")
        h = np.concatenate([matrix[:m, [n]].toarray()[:, 0], np.zeros(n)])
        cones = blocks["CON"] + blocks["PSDCON"] + blocks["VAR"] + blocks["PSDVAR"]
        offset = np.array(objective[n]) if objective[n] else None
        program = assemble(self.source, objective[:n], G, h, cones, offset=offset, maximize=self.maximize)
        names = [f"x{j}" for j in range(self.starts("VAR", "PSDVAR")[0])]
        for j, block in enumerate(blocks["PSDVAR"]):
            names += triangle_names(f"X{j}", block.size, 0)
        return NamedProgram(program, tuple(names))
