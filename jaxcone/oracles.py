"""Separation oracles for the cone F = {x : Ax in K}, as pure functions.

They follow Belloni, Freund and Vempala, "An Efficient Rescaled Perceptron Algorithm for Conic Systems". An oracle
either accepts a point or returns a unit vector of the dual cone F* that cuts it off. No answer has a derivative.
"""

from jaxcone.feasibility.oracles import (
    deep,
    deep_variable,
    interior,
    intersect,
    update,
)
from jaxcone.feasibility.separation.answer import Separation
from jaxcone.feasibility.separation.direct import Direct
from jaxcone.feasibility.separation.probabilistic import Probabilistic, failure_schedule
from jaxcone.feasibility.separation.variable import Update

__all__ = [
    "Direct",
    "Probabilistic",
    "Separation",
    "Update",
    "deep",
    "deep_variable",
    "failure_schedule",
    "interior",
    "intersect",
    "update",
]
