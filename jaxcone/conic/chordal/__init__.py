"""Chordal decomposition: a sparse matrix inequality as small ones on the cliques of its pattern."""
