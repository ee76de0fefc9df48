"""Random homogeneous systems "Ax inside the cone" whose difficulty is known, for tests and experiments.

Two measures of a feasible system agree on unit rows of the orthant and differ elsewhere:

- its **width**, the radius of the largest ball inside {x : Ax in K} whose centre has length 1, which governs the
  rescaled perceptron;
- its **margin**, the value of `max_margin`, which governs the plain and smooth perceptrons.

Every generator is a pure function of its key, and may be mapped over keys and widths.
"""

from jaxcone.feasibility.instances import Feasible, Infeasible, infeasible, tube, with_margin, with_width

__all__ = ["Feasible", "Infeasible", "infeasible", "tube", "with_margin", "with_width"]
