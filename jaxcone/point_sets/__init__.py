"""Enclosing balls, distances between hulls and support vector machines: their methods and their calls."""
