"""Bridges to other libraries. Import the one that you need, such as `jaxcone.interop.optax`."""
