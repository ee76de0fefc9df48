"""The geometry behind the rescaling methods: one rescaling, widths, the condition measure and inscribed balls.

The width of a cone is the radius of the largest ball inside it whose centre has length 1. Sections are those of
Belloni, Freund and Vempala, "An Efficient Rescaled Perceptron Algorithm for Conic Systems".
"""

from jaxcone.feasibility.geometry import (
    condition_bounds,
    cone_width,
    inscribed_radius,
    rescale,
    rescale_by_row,
    width,
    width_bound,
)

__all__ = ["condition_bounds", "cone_width", "inscribed_radius", "rescale", "rescale_by_row", "width", "width_bound"]
