"""Operator splitting for batches that share their matrices."""

from jaxcone.methods.splitting.method import Splitting

__all__ = ["Splitting"]
