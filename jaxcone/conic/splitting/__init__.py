"""Operator splitting for batches that share their matrices."""

from jaxcone.conic.splitting.method import Splitting

__all__ = ["Splitting"]
