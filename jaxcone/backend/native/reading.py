"""Turn a jaxpr into a graph: calls are inlined, a `scan` becomes a `while`, and equal operations are merged."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxcone.backend import jaxprs
from jaxcone.backend.jaxprs import Body
from jaxcone.backend.native.expansions import expansion, is_complex, is_key
from jaxcone.backend.native.graph import Declined, Node, Operation, Region
from jaxcone.backend.native.simplifying import simplified

_IDENTITIES = frozenset(
    ("copy", "name", "optimization_barrier", "pvary", "reshard", "sharding_constraint", "stage", "stop_gradient")
)
_INDEX, _HALF, _KEY = np.dtype(np.int64), np.dtype(np.uint32), np.dtype(np.uint64)


def node_for(kind: Any) -> Node:
    """A new node of this type. A key of JAX's default generator is one integer of 64 bits.

    A complex array is a real one, with a last axis for the two parts.
    """
    dtype = getattr(kind, "dtype", kind)
    if is_complex(kind):
        return Node((*kind.shape, 2), np.finfo(dtype).dtype)
    if not isinstance(dtype, np.dtype):
        if str(dtype) != "key<fry>":
            raise Declined(f"it has no arrays of {dtype}")
        dtype = _KEY
    return Node(kind.shape, dtype)


def read(body: Body) -> Region:
    """The graph of a traced function."""
    if body.jaxpr.effects:
        raise Declined("the function has side effects, such as a callback or a report of progress")
    reader, arguments = _GraphBuilder(), [node_for(variable.aval) for variable in body.arguments]
    return reader.region(arguments, lambda: reader.call(body, arguments))


class _GraphBuilder:
    def __init__(self) -> None:
        self._operations: list[Operation] = []
        self._seen: dict[Any, list[Node]] = {}
        self._constants: dict[Any, tuple[Node, Any]] = {}

    def region(self, arguments: list[Node], build: Callable[[], list[Node]]) -> Region:
        """Collect the operations that `build` adds."""
        outer, count, self._operations = self._operations, len(self._seen), []
        results = build()
        region, self._operations = Region(arguments, self._operations, [node.resolved() for node in results]), outer
        while len(self._seen) > count:
            self._seen.popitem()
        return region

    def constant(self, value: Any, dtype: Any) -> Node:
        if not isinstance(dtype, np.dtype):
            return self.constant(np.asarray(jax.random.key_data(value)).view(node_for(value).dtype)[..., 0], _KEY)
        array = np.asarray(value, dtype)
        if dtype.kind == "c":
            return self.constant(np.stack([array.real, array.imag], -1), array.real.dtype)
        key = (dtype, array.shape, array.tobytes() if array.size <= 64 else id(value))
        if key not in self._constants:
            self._constants[key] = Node(array.shape, dtype, array), value
        return self._constants[key][0]

    def add(self, name: str, operands: list[Node], results: list[Node], /, **params: Any) -> list[Node]:
        """The results of a plain operation, which are those of an earlier one if that is equal."""
        simpler = simplified(name, operands, results[0], params) if len(results) == 1 else None
        if simpler is not None:
            return [simpler if isinstance(simpler, Node) else self.constant(simpler, results[0].dtype)]
        key: Any = name, *operands, *params.items()
        try:
            if key in self._seen:
                return self._seen[key]
            self._seen[key] = results
        except TypeError:  # A parameter cannot be hashed.
            pass
        self._operations.append(Operation(name, operands, results, params))
        return results

    def one(self, name: str, operands: list[Node], shape: Sequence[int], dtype: Any, /, **params: Any) -> Node:
        return self.add(name, operands, [Node(shape, np.dtype(dtype))], **params)[0]

    def call(self, body: Body, arguments: Sequence[Node]) -> list[Node]:
        if any(isinstance(constant, jax.core.Tracer) for constant in body.constants):
            raise Declined("a function inside closes over a traced value")
        variables: Any = body.jaxpr.invars
        constants = [
            self.constant(value, var.aval.dtype) for value, var in zip(body.constants, variables, strict=False)
        ]
        nodes = dict(zip(variables, (*constants, *arguments), strict=True))

        def look_up(atoms: Sequence[Any]) -> list[Node]:
            return [self.constant(a.val, a.aval.dtype) if type(a) is Literal else nodes[a].resolved() for a in atoms]  # type: ignore[attr-defined]

        for equation in body.jaxpr.eqns:
            nodes.update(zip(equation.outvars, self._equation(equation, look_up(equation.invars)), strict=True))
        return look_up(body.jaxpr.outvars)

    def _equation(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        name, params = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return operands
        if body := jaxprs.called(equation):
            return self.call(body, operands)
        if body := expansion(equation):
            return (
                self._on_raw_keys(body, equation, operands) if name.startswith("random_") else self.call(body, operands)
            )
        if name in ("real", "imag"):
            return [self._part(operands[0], int(name == "imag"))]
        if name == "complex":
            whole = node_for(equation.outvars[0].aval)
            parts = [self._broadcast(part, whole.shape[:-1]) for part in operands]
            return self.add("stack", parts, [whole], axis=len(whole.shape) - 1)
        if name == "while":
            loop = jaxprs.WhileLoop.of(equation)
            for_test, for_body, first = loop.split(operands)
            return self._while(
                first,
                lambda now: self.call(loop.test, for_test + now),
                lambda now: self.call(loop.body, for_body + now),
            )
        if name == "scan":
            return self._scan(jaxprs.ScanLoop.of(equation), operands)
        if name == "cond":
            return self._cond(jaxprs.branches(equation), operands[0], operands[1:])
        if name == "platform_index":
            options = [place for place, names in enumerate(params["platforms"]) if names is None or "cpu" in names]
            if not options:
                raise Declined("a platform_dependent has no branch for a CPU")
            return [self.constant(options[0], np.dtype(np.int32))]
        if name == "reduce" or name.startswith("scatter"):
            params = self._with_combiner(params)
        return self.add(name, operands, [node_for(variable.aval) for variable in equation.outvars], **params)

    def _part(self, whole: Node, place: int) -> Node:
        """The real or the imaginary part. A complex array that is only taken apart again is never put together."""
        if whole.constant is not None:
            return self.constant(whole.constant[..., place].copy(), whole.dtype)
        if whole.source and whole.source[0].name == "stack":
            return whole.source[0].operands[place].resolved()
        parts = [Node(whole.shape[:-1], whole.dtype) for _ in range(2)]
        return self.add("unstack", [whole], parts, axis=len(whole.shape) - 1)[place]

    def _broadcast(self, node: Node, shape: Sequence[int]) -> Node:
        params = {"shape": shape, "broadcast_dimensions": tuple(range(len(node.shape)))}
        return self.one("broadcast_in_dim", [node], shape, node.dtype, **params)

    def _with_combiner(self, params: dict[str, Any]) -> dict[str, Any]:
        """The parameters of a reduction or a scatter, with its function of scalars as the region `combiner`."""
        rest = {key: value for key, value in params.items() if key not in ("jaxpr", "update_jaxpr", "computation")}
        traced = params.get("jaxpr", params.get("update_jaxpr"))
        return rest | {"combiner": None if traced is None else read(Body.of(traced))}

    def _on_raw_keys(self, body: Body, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        """The expansion of a random primitive takes and gives a key as its two halves."""

        def cast(node: Node, shape: Sequence[int], dtype: np.dtype) -> Node:
            return self.one("bitcast_convert_type", [node], shape, dtype, new_dtype=dtype)

        pairs = zip(operands, equation.invars, strict=True)
        results = self.call(body, [cast(n, (*n.shape, 2), _HALF) if is_key(a.aval) else n for n, a in pairs])
        kinds = [variable.aval for variable in equation.outvars]
        return [cast(n, node_for(k).shape, _KEY) if is_key(k) else n for n, k in zip(results, kinds, strict=True)]

    def _while(self, first: list[Node], test: Callable[..., list[Node]], step: Callable[..., list[Node]]) -> list[Node]:
        now, results = ([Node(node.shape, node.dtype) for node in first] for _ in range(2))
        regions = self.region(now, lambda: test(now)), self.region(now, lambda: step(now))
        for start, argument, new, result in zip(first, now, regions[1].results, results, strict=True):
            if new is argument:
                argument.same = result.same = start
        self._operations.append(Operation("while", first, results, {}, regions))
        return results

    def _scan(self, scan: jaxprs.ScanLoop, operands: list[Node]) -> list[Node]:
        fixed, first, inputs = scan.split(operands)
        zero, one, length = (self.constant(number, _INDEX) for number in (0, 1, scan.length))
        kinds = [node_for(variable.aval) for variable in scan.body.jaxpr.outvars[scan.carried :]]
        outputs = [self.one("empty", [], (scan.length, *kind.shape), kind.dtype, place=object()) for kind in kinds]
        if not scan.length:
            return [*first, *outputs]

        def step(now: list[Node]) -> list[Node]:
            (count, *carry), tables = now[: 1 + scan.carried], now[1 + scan.carried :]
            after = self.one("add", [count, one], (), _INDEX)
            index = self.one("sub", [length, after], (), _INDEX) if scan.reverse else count
            rows = [self.one("row", [table, index], table.shape[1:], table.dtype) for table in inputs]
            new = self.call(scan.body, [*fixed, *carry, *rows])
            for place, table in enumerate(tables, scan.carried):
                row = self.one(
                    "reshape", [new[place]], (1, *table.shape[1:]), table.dtype, new_sizes=(1, *table.shape[1:])
                )
                corner = [index, *[zero] * (len(table.shape) - 1)]
                new[place] = self.one("dynamic_update_slice", [table, row, *corner], table.shape, table.dtype)
            return [after, *new]

        return self._while([zero, *first, *outputs], lambda now: [self.one("lt", [now[0], length], (), bool)], step)[1:]

    def _cond(self, bodies: list[Body], index: Node, operands: list[Node]) -> list[Node]:
        if index.constant is not None:
            return self.call(bodies[np.clip(int(index.constant), 0, len(bodies) - 1)], operands)
        regions = [self.region([], lambda body=body: self.call(body, operands)) for body in bodies]  # type: ignore[misc]
        results = [Node(node.shape, node.dtype) for node in regions[0].results]
        for result, first, *others in zip(results, *(region.results for region in regions), strict=True):
            if others and all(other is first for other in others):
                result.same = first
        self._operations.append(Operation("cond", [index], results, {}, regions))
        return results
