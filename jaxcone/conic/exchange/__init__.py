"""A program in the flat rows that other solvers and file formats use, on the host."""
