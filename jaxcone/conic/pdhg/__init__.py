"""The primal-dual hybrid gradient method."""

from jaxcone.conic.pdhg.method import PDHG

__all__ = ["PDHG"]
