"""Run time beside OpenTURNS, Pystra and hand-written code, on one thread each."""

import os

for _name in ("OMP", "OPENBLAS", "MKL", "NUMBA", "OPENTURNS"):
    os.environ[f"{_name}_NUM_THREADS"] = "1"
