"""Homogeneous systems: the perceptron, von Neumann and rescaling methods, their oracles, kernels and calls."""
