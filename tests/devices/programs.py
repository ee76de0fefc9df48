"""Read what a lowered or compiled program does."""

import math
import re

import jax

_COLLECTIVE = re.compile(r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(")


def exchanges(compiled):
    """The number of entries in each array that the devices of a compiled program exchange."""
    results = [match[1] for match in _COLLECTIVE.finditer(compiled.as_text())]
    shapes = [shape for result in results for shape in re.findall(r"\w\[([\d,]*)\]", result)]
    return [math.prod(int(size) for size in shape.split(",") if size) for shape in shapes]


def loose_products(text):
    """The products of floats in a StableHLO module that leave their precision to the device."""
    products = [line.strip() for line in text.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    return [line for line in products if "f32" in line and "precision = [HIGHEST, HIGHEST]" not in line]


def custom_calls(text):
    """The names of all that a StableHLO module calls outside itself."""
    return set(re.findall(r"custom_call @(\w+)", text))


def lowered_for(function, data, platforms=("cuda", "tpu")):
    """The StableHLO of `function` for devices that need not be present."""
    return jax.export.export(jax.jit(function), platforms=platforms)(data).mlir_module()


def takes_instances_in_turn(text, count):
    """Whether a StableHLO module cuts single instances out of a batch of `count`."""
    return bool(re.search(rf"stablehlo\.dynamic_slice .*\(tensor<{count}x.* -> tensor<1x", text))
