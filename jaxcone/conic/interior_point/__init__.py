"""The primal-dual interior-point method."""

from jaxcone.conic.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
