"""The exact methods for enclosing balls, hull distances and support vector machines."""
