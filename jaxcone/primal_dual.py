"""Multiplicative weights and the primal-dual framework, for an oracle of your own.

From Zheng, Varvitsiotis, Tan and Lin, "A Primal-Dual Framework for Symmetric Cone Programming". Nothing here has a
derivative but `learn`.
"""

from jaxcone.multiplicative_weights.learner import learn, regret_bound
from jaxcone.multiplicative_weights.oracle_search import Bracket, Verdict, feasibility_test, schedule, search
from jaxcone.multiplicative_weights.split_program import Primal, SplitProgram, recover_primal

__all__ = [
    "Bracket",
    "Primal",
    "SplitProgram",
    "Verdict",
    "feasibility_test",
    "learn",
    "recover_primal",
    "regret_bound",
    "schedule",
    "search",
]
