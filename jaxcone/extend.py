"""What a new cone or a new method subclasses, and the few helpers that it needs."""

from jaxcone.cones.interface import Cone
from jaxcone.cones.symmetric import SymmetricCone
from jaxcone.core.pytrees import record, settings
from jaxcone.methods.feasibility.base import FeasibilityMethod
from jaxcone.methods.interface import ConicMethod

__all__ = ["Cone", "ConicMethod", "FeasibilityMethod", "SymmetricCone", "record", "settings"]
