"""Drop what no result needs, and find the last reader of each node."""

from collections.abc import Collection

from jaxcone.backend.native.graph import Node, Operation, Region


def needed(results: list[Node], given: Collection[Node] = ()) -> dict[Node, None]:
    """The nodes that `results` depend on. The search stops at the nodes that are `given`."""
    found: dict[Node, None] = {}
    waiting = list(results)
    while waiting:
        node = waiting.pop().resolved()
        if node in found:
            continue
        found[node] = None
        if node.source is None or node in given:
            continue
        operation, place = node.source
        if operation.name == "while":
            test, body = operation.regions
            waiting += operation.operands[place], body.arguments[place], body.results[place], test.results[0]
        else:
            waiting += operation.operands
            waiting += [region.results[place] for region in operation.regions]
    return found


def prune(region: Region, live: Collection[Node] | None = None) -> None:
    """Remove the operations, carries and results of branches that the region's results do not need."""
    live = needed(region.results) if live is None else live
    region.results = [node.resolved() for node in region.results]
    region.operations = [op for op in region.operations if any(node in live for node in op.results)]
    for op in region.operations:
        if op.regions:
            marks = op.regions[0].arguments if op.name == "while" else op.results
            _keep_only(op, [place for place, node in enumerate(marks) if node in live])
        op.operands, op.kept = [node.resolved() for node in op.operands], [node in live for node in op.results]
        for inner in op.regions:
            prune(inner, live)


def _keep_only(op: Operation, places: list[int]) -> None:
    def chosen(nodes: list[Node]) -> list[Node]:
        return [nodes[place] for place in places]

    op.results = chosen(op.results)
    if op.name == "while":
        op.operands = chosen(op.operands)
        op.regions[0].arguments = op.regions[1].arguments = chosen(op.regions[0].arguments)
    for region in op.regions[op.name == "while" :]:
        region.results = chosen(region.results)
    op.adopt()


def mark_lifetimes(region: Region) -> list[Node]:
    """Fill in `captured` and `dying` for each operation, and return the nodes that the region reads from outside."""
    local = {*region.arguments, *(node for op in region.operations for node in op.results)}
    later = dict.fromkeys(region.results)
    for op in reversed(region.operations):
        op.captured = list(dict.fromkeys(node for inner in op.regions for node in mark_lifetimes(inner)))
        op.kept = [node in later for node in op.results]
        read = dict.fromkeys((*op.operands, *op.captured))
        op.dying = [node for node in read if node in local and node not in later]
        later.update(read)
    region.read = later.keys()
    return [node for node in later if node not in local and node.constant is None]
