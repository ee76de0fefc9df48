"""Make a loop a function of its own, which all equal loops share.

LLVM's time grows faster than the size of a function, and a solver repeats many loops on other arrays.
"""

import re
from collections.abc import Sequence

from jaxcone.backend.native.code import ATTRIBUTES, Code, Register, type_name

_NAME = re.compile(r"((?<=%)\w+|^\w+(?=:))", re.MULTILINE)
_DEFINED = re.compile(r"^%?(\w+)(?: =|:)", re.MULTILINE)


def call_apart(code: Code, body: str, results: Sequence[Register]) -> None:
    """Write a call of a function with this `body`, which defines `results` and takes what else it names."""
    kinds = [type_name(result.dtype, result.width) for result in results]
    returned = f"{{{', '.join(kinds)}}}" if results else "void"
    for place, result in enumerate(results):
        body += f"\n%r{place} = insertvalue {returned} {f'%r{place - 1}' if place else 'poison'}, {result}, {place}"
    body += f"\nret {returned} %r{len(results) - 1}" if results else "\nret void"
    defined, pieces = set(_DEFINED.findall(body)), _NAME.split(body)
    numbers = {name: f"n{number}" for number, name in enumerate(dict.fromkeys(pieces[1::2]))}
    pieces[1::2] = map(numbers.__getitem__, pieces[1::2])
    body = "".join(pieces)
    free = [(code.types.get(f"%{name}", "ptr"), name, new) for name, new in numbers.items() if name not in defined]
    parameters = ", ".join(f"{kind} %{new}" for kind, _, new in free)
    function = f"fastcc {returned} @" + code.module.function(returned, parameters, f"{ATTRIBUTES} {{\n{body}\n}}")
    call, whole = f"call {function}({', '.join(f'{kind} %{name}' for kind, name, _ in free)})", f"%v{code.tick()}"
    code.line(f"{whole} = {call}" if results else call)
    for place, result in enumerate(results):
        code.line(f"{result.text} = extractvalue {returned} {whole}, {place}")
