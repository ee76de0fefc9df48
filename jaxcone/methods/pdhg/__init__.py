"""The primal-dual hybrid gradient method."""

from jaxcone.methods.pdhg.method import PDHG

__all__ = ["PDHG"]
