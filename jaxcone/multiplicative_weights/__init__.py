"""Zheng, Varvitsiotis, Tan and Lin, "A Primal-Dual Framework for Symmetric Cone Programming"."""

from jaxcone.multiplicative_weights.method import MultiplicativeWeights

__all__ = ["MultiplicativeWeights"]
