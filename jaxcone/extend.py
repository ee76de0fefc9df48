"""What a new cone or a new method subclasses, and the few helpers that it needs."""

from jaxcone.cones.interface import Cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.conic.method import ConicMethod
from jaxcone.core.pytrees import record, settings
from jaxcone.feasibility.methods.base import FeasibilityMethod

__all__ = ["Cone", "ConicMethod", "FeasibilityMethod", "SymmetricCone", "record", "settings"]
