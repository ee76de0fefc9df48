"""The primal-dual interior-point method."""

from jaxcone.methods.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
