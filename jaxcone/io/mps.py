"""MPS and QPS files, in free or fixed format."""

import math
from collections.abc import Callable

from jaxcone.io.assemble import NamedProgram
from jaxcone.io.mps_model import INFINITY, MpsModel
from jaxcone.io.source import FileError, Source, parse_number, quote

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QUADS", "HESSIAN")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints; write them as second-order cones in a CBF file",
    "CSECTION": "cones; write the problem as a CBF file",
    "SOS": "special ordered sets, which are integer constraints",
    "SETS": "special ordered sets, which are integer constraints",
    "INDICATORS": "indicator constraints, which need integer variables",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise linear objective",
}
_ALIASES = {"OBJSENS": "OBJSENSE", "LAZYCONS": "ROWS", "USERCUTS": "ROWS"}
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False, "MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_DISCRETE = {"BV": "a binary integer", "LI": "an integer", "UI": "an integer", "SI": "a semi-integer"}
_DISCRETE["SC"] = "a semi-continuous"
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 38), (39, 47), (49, 72))
_FIXED_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (38, 39), (47, 49))


def read_mps(source: Source) -> NamedProgram:
    """Read by blanks, and failing that by column position, which allows spaces in names."""
    try:
        model = _MpsParser(source, fixed=False).parse()
    except FileError as free_error:
        source.notes.clear()
        try:
            model = _MpsParser(source, fixed=True).parse()
        except FileError as fixed_error:
            # The reading that came further is the file's format.
            raise max(free_error, fixed_error, key=lambda error: error.line) from None
    source.line = 0
    return model.program(source)


class _MpsParser:
    def __init__(self, source: Source, *, fixed: bool) -> None:
        self.source, self.fixed = source, fixed
        self.model = MpsModel()
        self.section = ""
        self.seen: set[str] = set()
        self.first_sets: dict[str, str] = {}
        self.objective_name: str | None = None
        self.last_column = ""
        self.undeclared: dict[str, int] = {}
        self.integers = False
        self.awaits_value = False
        self.handlers: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self.sense,
            "OBJNAME": self.name_objective,
            "ROWS": self.row,
            "COLUMNS": self.column,
            "RHS": self.side,
            "RANGES": self.side,
            "BOUNDS": self.bound,
            **dict.fromkeys(_QUADRATIC, self.quadratic),
        }
        self.keywords = {"NAME", "ENDATA", *self.handlers, *_UNSUPPORTED, *_ALIASES}

    def parse(self) -> MpsModel:
        source = self.source
        for line in source.lines():
            words = (line[:72] if self.fixed else line).split()
            if not words or line[0] == "*" or words[0] == "*":
                if line.upper().startswith("*SENSE:MAX"):
                    source.note("sense", "a comment says to maximise, but only an OBJSENSE section sets the sense")
            elif self.is_header(line, words):
                self.begin(words[0].upper(), words[1:])
            elif self.section != "ENDATA":
                self.data(line, words)
        if not self.seen:
            raise source.error("the file is empty", 0)
        if self.section != "ENDATA":
            raise source.error("the file ends without ENDATA, so it may be cut off")
        for name, number in self.undeclared.items():
            raise source.error(f"{quote(name)} is not declared in COLUMNS", number)
        if not self.model.columns:
            raise source.error("the file has no variables; expected a COLUMNS section")
        if self.objective_name is not None and self.model.objective is None:
            raise source.error(f"OBJNAME names {quote(self.objective_name)}, which is not a row of type N")
        if "OBJSENSE" in self.seen:
            source.notes.pop("sense", None)
        return self.model

    def is_header(self, line: str, words: list[str]) -> bool:
        """Whether a line begins a section. Free-format data may look as if they do, as in `RHS row 1`."""
        keyword = words[0].upper()
        if keyword not in self.keywords:
            return False
        if keyword == "NAME":
            return self.section in ("", "OBJSENSE", "OBJNAME", "ENDATA") and not self.awaits_value
        if keyword in ("RHS", "RANGES", "BOUNDS") and len(words) == 2:
            return not line[0].isspace() and parse_number(words[1]) is None
        return len(words) <= 2 or (keyword == "CSECTION" and not line[0].isspace())

    def begin(self, keyword: str, arguments: list[str]) -> None:
        error = self.source.error
        if self.awaits_value:
            raise error(f"{self.section} has no value")
        if keyword in _UNSUPPORTED:
            raise error(f"the section {keyword} is not supported: it holds {_UNSUPPORTED[keyword]}")
        if keyword in self.seen and keyword not in ("NAME", "ENDATA"):
            raise error(f"the section {keyword} comes a second time")
        if keyword == "OBJNAME" and "ROWS" in self.seen:
            raise error("OBJNAME has to come before ROWS")
        self.seen.add(keyword)
        self.section = _ALIASES.get(keyword, keyword)
        if keyword in _QUADRATIC:
            if arguments and self.find_row(arguments[0]) != self.model.objective:
                raise error(f"{keyword} on a constraint is not supported: it holds {_UNSUPPORTED['QCMATRIX']}")
            if self.model.quadratic.rows:
                raise error(f"{keyword} follows {self.model.quadratic_section}; expected one quadratic objective")
            self.model.quadratic_section = keyword
        elif self.section in ("OBJSENSE", "OBJNAME"):
            self.awaits_value = True
            if arguments:
                self.handlers[self.section](arguments)

    def data(self, line: str, words: list[str]) -> None:
        handler = self.handlers.get(self.section)
        one_value = self.section in ("OBJSENSE", "OBJNAME")
        if handler is None or (one_value and not self.awaits_value) or (not one_value and len(words) == 1):
            if handler is not None and line[0].isspace():
                raise self.source.error(f"got only {quote(words[0])}, expected a full line of {self.section}")
            raise self.source.error(f"unknown section {quote(words[0])}")
        if self.fixed and not one_value:
            words = self.fixed_fields(line)
        if "$" in line:
            words = self.without_comment(words)
        try:
            handler(words)
        except FileError:
            if len(words) == 2 and len(words[0]) > 2 and not line[0].isspace():
                raise self.source.error(f"unknown section {quote(words[0])}") from None
            raise

    def fixed_fields(self, line: str) -> list[str]:
        for start in (14, 39):
            if line[start : start + 1] == "$" and not self.is_name(line[start : start + 8].strip()):
                line = line[:start]
        if "\t" in line or any(line[start:stop].strip() for start, stop in _FIXED_GAPS):
            raise self.source.error("the fields are not in the columns of fixed-format MPS, which this file needs")
        fields = [line[start:stop].strip() for start, stop in _FIXED_FIELDS]
        if self.section == "COLUMNS":
            fields[1] = fields[1] or self.last_column
        return [field for field in fields if field] or [""]

    def is_name(self, word: str) -> bool:
        return word in self.model.rows or word in self.model.columns

    def without_comment(self, words: list[str]) -> list[str]:
        for place in range(2, len(words)):
            if words[place].startswith("$") and not self.is_name(words[place]):
                return words[:place]
        return words

    def expect(self, words: list[str], counts: tuple[int, ...], form: str) -> None:
        if len(words) not in counts:
            raise self.source.error(f"got {len(words)} fields in {self.section}, expected {form}")

    def find_row(self, name: str) -> int:
        if name not in self.model.rows:
            raise self.source.error(f"{quote(name)} is not declared in ROWS")
        return self.model.rows[name]

    def variable(self, name: str) -> int:
        """A variable's column. HiGHS leaves one with only a square out of COLUMNS, so a new name may be no error."""
        if name not in self.model.columns:
            self.undeclared[name] = self.source.line
        return self.model.columns.setdefault(name, len(self.model.columns))

    def limit(self, text: str) -> float:
        value = self.source.number(text, infinite=True)
        return value if abs(value) < INFINITY else math.copysign(math.inf, value)

    def in_first_set(self, name: str) -> bool:
        """Whether `name` is the section's first set of right-hand sides, ranges or bounds, which is the problem's."""
        first = self.first_sets.setdefault(self.section, name)
        if name and first and name != first:
            message = f"only the first {self.section} set {quote(first)} is read, not {quote(name)}"
            self.source.note(self.section, message)
            return False
        return True

    def sense(self, words: list[str]) -> None:
        if len(words) != 1 or words[0].upper() not in _SENSES:
            raise self.source.error(f"got {quote(' '.join(words))} for OBJSENSE, expected MIN or MAX")
        self.model.maximize, self.awaits_value = _SENSES[words[0].upper()], False

    def name_objective(self, words: list[str]) -> None:
        self.objective_name, self.awaits_value = " ".join(words), False

    def row(self, words: list[str]) -> None:
        self.expect(words, (2,), "a type and a name")
        model, kind, name = self.model, words[0].upper(), words[1]
        if kind not in ("N", "E", "L", "G"):
            raise self.source.error(f"got the row type {quote(words[0])}, expected N, E, L or G")
        if name in model.rows:
            raise self.source.error(f"the row {quote(name)} is declared twice")
        if kind == "N" and model.objective is None and self.objective_name in (None, name):
            model.objective = len(model.rows)
        model.rows[name] = len(model.rows)
        model.row_types.append(kind)

    def column(self, words: list[str]) -> None:
        model, source = self.model, self.source
        if len(words) == 3 and words[1] not in model.rows and words[1].strip("'\"").upper() == "MARKER":
            marker = words[2].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise source.error(f"the marker {quote(marker)} is not supported: jaxcone has no integer constraints")
            self.integers = marker == "INTORG"
            return
        self.expect(words, (3, 5), "a column, then one or two pairs of a row and a number")
        self.last_column = words[0]
        self.undeclared.pop(words[0], None)
        if self.integers:
            raise source.error(f"{quote(words[0])} is an integer variable; jaxcone solves continuous problems only")
        column = model.columns.setdefault(words[0], len(model.columns))
        for at in range(1, len(words), 2):
            row = self.find_row(words[at])
            model.entries.add(row, column, source.number(words[at + 1]), source.line)

    def side(self, words: list[str]) -> None:
        self.expect(words, (2, 3, 4, 5), "a set name, then one or two pairs of a row and a number")
        model, named = self.model, len(words) % 2
        wanted = self.in_first_set(words[0] if named else "")
        values = model.sides if self.section == "RHS" else model.ranges
        for at in range(named, len(words), 2):
            row = self.find_row(words[at])
            value = self.source.number(words[at + 1]) if row == model.objective else self.limit(words[at + 1])
            if not wanted:
                continue
            if values.setdefault(row, value) != value:
                raise self.source.error(f"the row {quote(words[at])} has two values in {self.section}")
            if self.section == "RHS" and math.isinf(value) and model.row_types[row] not in ("N", "GL"[value > 0]):
                raise self.source.error(f"the row {quote(words[at])} has an infinite side that no point can meet")

    def bound(self, words: list[str]) -> None:
        model, source, kind = self.model, self.source, words[0].upper()
        if kind in _DISCRETE:
            name = next((word for word in words[2:0:-1] if word in model.columns), words[-1])
            raise source.error(f"{quote(name)} is {_DISCRETE[kind]} variable; jaxcone solves continuous problems only")
        if kind in ("LO", "UP", "FX"):
            self.expect(words, (3, 4), "a type, a set name, a column and a number")
            value, words = self.limit(words[-1]), words[:-1]
        elif kind in ("FR", "MI", "PL"):
            self.expect(words, (2, 3, 4), "a type, a set name and a column")
            value = math.inf if kind == "PL" else -math.inf
            # Some writers add a number that means nothing.
            unnamed = words[-1] not in model.columns and words[-2] in model.columns
            if len(words) == 4 or (unnamed and parse_number(words[-1]) is not None):
                self.limit(words.pop())
        else:
            raise source.error(f"got the bound type {quote(words[0])}, expected LO, UP, FX, FR, MI or PL")
        column = self.variable(words[-1])
        if not self.in_first_set(words[1] if len(words) == 3 else ""):
            return
        if kind in ("LO", "FX", "MI", "FR"):
            model.lower[column] = value
        if kind in ("UP", "FX", "PL", "FR"):
            model.upper[column] = math.inf if kind == "FR" else value
            model.upper_lines[column] = source.line
        if model.lower.get(column) == math.inf or model.upper.get(column) == -math.inf:
            raise source.error(f"{quote(words[-1])} has an infinite bound that no point can meet")

    def quadratic(self, words: list[str]) -> None:
        self.expect(words, (3, 5), "two columns and a number")
        model, source = self.model, self.source
        first = self.variable(words[0])
        for at in range(1, len(words), 2):
            second = self.variable(words[at])
            if first == second and words[0] in self.undeclared:
                del self.undeclared[words[0]]
                source.note("undeclared", f"{quote(words[0])} is not in COLUMNS, and is read as one more variable")
            model.quadratic.add(first, second, source.number(words[at + 1]), source.line)
