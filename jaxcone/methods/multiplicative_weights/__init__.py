"""Zheng, Varvitsiotis, Tan and Lin, "A Primal-Dual Framework for Symmetric Cone Programming"."""

from jaxcone.methods.multiplicative_weights.method import MultiplicativeWeights

__all__ = ["MultiplicativeWeights"]
