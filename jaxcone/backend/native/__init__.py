"""A small compiler from the jaxpr of one instance to one native function, with instances in vector lanes.

It knows JAX's primitives, and nothing of cones or solvers. `docs/architecture.md` has a map of its files.
"""
