"""Read jaxprs. This is the only module that knows how the versions of JAX differ in them.

Up to JAX 0.10 a `ClosedJaxpr` pairs a `Jaxpr` with its constants, and since 0.11 a `Jaxpr` holds them itself. The rest
of the library sees only open jaxprs, which hold no values and take their constants as their first arguments.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_CALLS = {
    **dict.fromkeys(("jit", "remat2"), "jaxpr"),
    **dict.fromkeys(("closed_call", "call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
"""The primitives whose results are those of one jaxpr on their operands, with the parameter that holds it."""

_opened: "weakref.WeakKeyDictionary[Any, Jaxpr]" = weakref.WeakKeyDictionary()


class Body(NamedTuple):
    """An open jaxpr, and the constants that are its first arguments."""

    jaxpr: Jaxpr
    constants: list[Any]

    @classmethod
    def of(cls, traced: Any) -> "Body":
        """Open any jaxpr of JAX's. The same one gives the same object again, which JAX's caches rely on."""
        jaxpr, constants = getattr(traced, "jaxpr", traced), list(getattr(traced, "consts", ()))
        if not jaxpr.constvars:
            return cls(jaxpr, constants)
        if jaxpr not in _opened:
            _opened[jaxpr] = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(_opened[jaxpr], constants)

    @property
    def arguments(self) -> list[Any]:
        """The variables that are not constants."""
        return list(self.jaxpr.invars[len(self.constants) :])

    def __call__(self, *arguments: Any) -> list[Any]:
        return run(self.jaxpr, *self.constants, *arguments)


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Body, Any]:
    """Trace `function`, and return its body and the pytree of its results' types."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return Body.of(traced), shapes


def run(jaxpr: Jaxpr, *arguments: Any) -> list[Any]:
    """Evaluate an open jaxpr."""
    return list(jax.core.eval_jaxpr(jaxpr, (), *arguments))


def bind(equation: JaxprEqn, *operands: Any, **changes: Any) -> list[Any]:
    """The results of an equation for these operands, with any `changes` to its parameters."""
    out = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params | changes))
    return list(out) if equation.primitive.multiple_results else [out]


def read(atoms: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    """The value of each literal or variable."""
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def called(equation: JaxprEqn) -> Body | None:
    """The function that an equation calls on its operands, or None if the equation is not a plain call."""
    key = _CALLS.get(equation.primitive.name)
    return None if key is None else Body.of(equation.params[key])


def lowered(equation: JaxprEqn) -> Body | None:
    """The ordinary primitives that a high-level one stands for, as newer versions have `ldexp`, or else None."""
    if equation.primitive.name != "call_hi_primitive":
        return None
    kinds = [atom.aval for atom in equation.invars]
    return Body.of(jax.jit(lambda *operands: bind(equation, *operands)).trace(*kinds).lojax.jaxpr)


def branches(equation: JaxprEqn) -> list[Body]:
    """The branches of a `cond`, whose operands are the index and then the arguments of every branch."""
    return [Body.of(branch) for branch in equation.params["branches"]]


class ScanLoop(NamedTuple):
    """A `scan`, whose operands are `fixed` arrays, then `carried` ones, and then those that it runs along."""

    body: Body
    length: int
    reverse: bool
    fixed: int
    carried: int

    @classmethod
    def of(cls, equation: JaxprEqn) -> "ScanLoop":
        """Read the equation's parameters."""
        params = equation.params
        if "ft_in" in params:
            fixed, carried, _ = map(len, params["ft_in"].unpack())
        else:
            fixed, carried = params["num_consts"], params["num_carry"]
        return cls(Body.of(params["jaxpr"]), params["length"], params["reverse"], fixed, carried)

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """The three kinds of operand."""
        return _in_three(operands, self.fixed, self.carried)


class WhileLoop(NamedTuple):
    """A `while`, whose operands are the fixed arrays of its test, then those of its body, and then the carry."""

    test: Body
    body: Body
    counts: tuple[int, int]

    @classmethod
    def of(cls, equation: JaxprEqn) -> "WhileLoop":
        """Read the equation's parameters."""
        params = equation.params
        counts = params["cond_nconsts"], params["body_nconsts"]
        return cls(Body.of(params["cond_jaxpr"]), Body.of(params["body_jaxpr"]), counts)

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """The three kinds of operand."""
        return _in_three(operands, *self.counts)


def _in_three(items: Sequence[Any], first: int, second: int) -> tuple[list[Any], list[Any], list[Any]]:
    return list(items[:first]), list(items[first : first + second]), list(items[first + second :])


def is_jaxpr(value: Any) -> bool:
    """Whether a parameter is a jaxpr, with or without constants."""
    return isinstance(value, Jaxpr | ClosedJaxpr)


def equations_within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """The equations of the jaxprs among an equation's parameters, to any depth."""
    for value in equation.params.values():
        for traced in filter(is_jaxpr, value if isinstance(value, tuple) else [value]):
            for inner in Body.of(traced).jaxpr.eqns:
                yield inner
                yield from equations_within(inner)


def primitive_names(equation: JaxprEqn) -> set[str]:
    """The name of an equation's primitive, and those of all the equations within it."""
    return {one.primitive.name for one in (equation, *equations_within(equation))}


def rewritten(jaxpr: Jaxpr, rule: Callable[[JaxprEqn], JaxprEqn], retype: Callable[[Any], Any] | None = None) -> Jaxpr:
    """`jaxpr` with `rule` applied to each equation, and `retype` to the type of each array, to any depth.

    What these leave alone keeps its identity.
    """
    jaxpr = _with_types(jaxpr, retype) if retype else jaxpr

    def parameter(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            return rewritten(value, rule, retype)
        if isinstance(value, ClosedJaxpr):
            inner = rewritten(value.jaxpr, rule, retype)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            parts = list(map(parameter, value))
            return value if _same(parts, value) else getattr(value, "_make", tuple)(parts)
        return value

    def equation(old: JaxprEqn) -> JaxprEqn:
        params = {key: parameter(value) for key, value in old.params.items()}
        return rule(old if _same(params.values(), old.params.values()) else old.replace(params=params))

    equations = list(map(equation, jaxpr.eqns))
    return jaxpr if _same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _with_types(jaxpr: Jaxpr, retype: Callable[[Any], Any]) -> Jaxpr:
    made = (*jaxpr.constvars, *jaxpr.invars, *(var for equation in jaxpr.eqns for var in equation.outvars))
    renamed = {var: type(var)(retype(var.aval)) for var in made}

    def new(atoms: Sequence[Any]) -> list[Any]:
        return [Literal(atom.val, retype(atom.aval)) if isinstance(atom, Literal) else renamed[atom] for atom in atoms]

    equations = [one.replace(invars=new(one.invars), outvars=new(one.outvars)) for one in jaxpr.eqns]
    constants, arguments, results = new(jaxpr.constvars), new(jaxpr.invars), new(jaxpr.outvars)
    return jaxpr.replace(constvars=constants, invars=arguments, outvars=results, eqns=equations)


def _same(first: Any, second: Any) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))


def as_call(equation: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    """An equation that finds the same variables by `function`, which must not close over traced values."""
    (call,) = trace(jax.jit(function), *(atom.aval for atom in equation.invars))[0].jaxpr.eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
