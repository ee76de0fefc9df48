"""How a solve behaves under JAX's transformations: batching, derivatives, meshes and loops."""
