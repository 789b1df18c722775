"""Judge a result by the regions where g is NaN: whether they are likely enough to matter.

`instant/undefined.py` probes for such regions. This module chooses where it looks, and how far.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.undefined import undefined_diagnostics
from tvreliab.numeric.normal import index_of

_LARGEST_BETA = 8.0  # that is assumed with no design point, where a pf of zero would set no scale
_MOST_COMBINATIONS = 3  # of loads that are probed, the leading ones; each costs rays of its own
_NOTICEABLE_SHARE = 0.01  # of pf: half of the usual rtol


@contextmanager
def blaming_nan(problem: Problem, times: list[float], points: list[Point]) -> Iterator[None]:
    """Where a method does not converge, raise the `ModelError` of a NaN in g if there is one."""
    try:
        yield
    except ConvergenceError:
        nan_diagnostics(problem, times, points, pf=0.0)
        raise


def nan_diagnostics(
    problem: Problem, times: list[float], points: list[Point], pf: float, share: float = 0.0
) -> list[Diagnostic]:
    """Warn of NaN in g that matters beside `pf`, or raise a `ModelError` if it matters too much.

    A `pf` of zero leaves the scale to the leading one of the design `points`. `share` is the part
    of pf that a sampler took from states where g is NaN.
    """
    beta = index_of(min(pf, 0.5))
    if points:
        leading = points[0]
        beta = max(beta if pf else 0.0, leading.beta)
        direction = leading.alpha
        times = [*times, leading.t]
        combinations = list({point.on.tobytes(): point.on for point in points}.values())
    else:
        beta = min(beta, _LARGEST_BETA)
        direction = np.zeros(problem.size)
        combinations = [problem.each_on]
    if problem.layout.stationary:
        times = times[:1]

    probed = np.array(combinations[:_MOST_COMBINATIONS])
    diagnostics = undefined_diagnostics(problem, np.unique(times), probed, beta, direction)
    if share > _NOTICEABLE_SHARE and not diagnostics:
        message = f"g is NaN in states that make up {share:.0%} of pf. They count as failures."
        diagnostics.append(Diagnostic(Code.G_UNDEFINED, message))
    return diagnostics
