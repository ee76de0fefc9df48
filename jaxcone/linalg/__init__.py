"""Matrices as operators: dense, sparse, or known only by their products. Nothing here knows of cones."""
