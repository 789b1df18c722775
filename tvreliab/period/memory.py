"""Whether a smooth process remembers its state for longer than its rate would tell."""

import numpy as np

from tvreliab.period.search import SearchedPeriod
from tvreliab.processes.base import Smooth

_LEAST_ALPHA = 0.1  # a process below this has under 1% of the variance of g, and makes no clumps


def correlation_lingers(period: SearchedPeriod) -> bool:
    """Whether a smooth process that matters still has a correlation after several cycles."""
    problem = period.problem
    leading = period.branches[0]
    return any(
        process.lingers(problem.parameters(process), leading.u, leading.t)
        for process in problem.layout.processes
        if isinstance(process, Smooth)
        and np.abs(leading.alpha[process.columns]).max() > _LEAST_ALPHA
    )
