"""A fixed-size record of a run, for plots."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcone.core.inputs import expect_count
from jaxcone.core.pytrees import settings


@settings
class History:
    """Keep `size` rows of a run, one for every `every` steps. `history=200` is short for `History(200)`.

    The result's `history` is a dict of arrays with `size` rows. Its column `"step"` is -1 in the unused rows, where
    the float columns are NaN. The last row in use is always the final state, even of a run that outgrew the table.
    """

    size: int
    every: int = 1

    def __post_init__(self) -> None:
        for name, value in (("size", self.size), ("every", self.every)):
            expect_count(f"history's {name}", value)

    def blank(self, row: dict[str, Array]) -> dict[str, Array]:
        """An unused table for rows like `row`."""

        def column(entry: Array) -> Array:
            fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.inexact) else -1
            return jnp.full((self.size, *entry.shape), fill, entry.dtype)

        return jax.tree.map(column, row)

    def write(self, table: dict[str, Array], row: dict[str, Array]) -> dict[str, Array]:
        """Store `row`. Later steps overwrite it until its step is a multiple of `every`."""
        index = jnp.minimum((row["step"] + self.every - 1) // self.every, self.size - 1)
        return jax.tree.map(lambda column, entry: column.at[index].set(entry), table, row)


def as_history(history: int | History | None) -> History | None:
    """The `history` argument of a call, checked."""
    return history if history is None or isinstance(history, History) else History(history)
