"""The rules, by family of primitive. Importing this package registers them all."""

from jaxcone.backend.native.rules import (
    control,
    entrywise,
    factorizations,
    indexing,
    products,
    reductions,
    shapes,
    sorting,
)

__all__ = ["control", "entrywise", "factorizations", "indexing", "products", "reductions", "shapes", "sorting"]
