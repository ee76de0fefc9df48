"""From JAX functions to a `Program`."""
