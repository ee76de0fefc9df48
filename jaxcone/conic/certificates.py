"""What a certificate may not rely on: entries that only just keep it inside a curved cone.

On such a cone the answer can be exponential in the data. The least exp(x) with x ≥ 25 is 7e10, and (−1, 24, e⁻²⁵) in
the dual cone is then a certificate to ten digits. It is a false one, since without its last entry it leaves the cone.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcone.cones.blocks import Blocks
from jaxcone.cones.interface import Cone


def doubtful_part(blocks: Blocks, v: Array, *, dual: bool) -> Array:
    """The entries of `v`, in the cone or its dual, that a certificate has to do without.

    A cone whose part is well inside has none. Any other loses its tiny entries, and all if it then lies outside.
    """
    eps = float(jnp.finfo(v.dtype).eps)
    tiny = 1e-4 if eps < 1e-10 else 1e-2

    def doubtful(cone: Cone, part: Array) -> Array:
        if not cone.axes:
            return jnp.zeros_like(part)
        violation: Callable[[Array], Array] = cone.dual_violation if dual else cone.violation
        axes = tuple(range(-cone.axes, 0))
        size = jnp.max(jnp.abs(part), axes, keepdims=True)
        if cone.axes == 1:
            is_tiny = jnp.abs(part) <= tiny * size
        else:
            # A matrix stays semidefinite if it loses whole rows and columns.
            is_flat = jnp.abs(jnp.diagonal(part, 0, -2, -1)) <= tiny**2 * size[..., 0]
            is_tiny = is_flat[..., None] | is_flat[..., None, :]
        # A cone with no centre has only its violation to say how deep a point lies.
        depth = tiny**2 * size
        shifted = part - depth.astype(part.dtype) * cone.centre(part) if cone.has_centre else part
        shallow, outside = jnp.expand_dims(violation(jnp.stack([shifted, jnp.where(is_tiny, 0, part)])), axes)
        shallow = shallow if cone.has_centre else shallow + depth
        allowed = cone.excused_roundings(part.shape) * eps * size
        return jnp.where((shallow > 0) & (is_tiny | (outside > allowed)), part, 0)

    return blocks.each(doubtful, v)
