"""The `jaxcone` command."""

from jaxcone.cli.run import main

__all__ = ["main"]
