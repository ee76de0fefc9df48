"""jaxcone beside other solvers. Run one with `python -m experiments.benchmarks.NAME`."""

import os

# The first two would hold OpenBLAS to another processor's kernels, and a cache would hide the time to compile.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR"):
    os.environ.pop(_name, None)
