"""Working sets: the one loop of rounds, and what a round is on a cone program."""

from jaxcone.conic.working_set.method import WorkingSet

__all__ = ["WorkingSet"]
