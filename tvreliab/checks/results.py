"""The checks that every probability or rate must pass, whichever method has found it."""

from tvreliab.checks.pulse_slots import overflow_diagnostics
from tvreliab.checks.undefined_g import nan_diagnostics
from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point


def probability_diagnostics(
    problem: Problem, start: float, end: float, points: list[Point], pf: float, share: float = 0.0
) -> list[Diagnostic]:
    """Whether NaN in g, or full pulse slots, matter beside the `pf` from `start` to `end`.

    `points` are the design points. `share` is the part of pf that a sampler took from NaN.
    """
    undefined = nan_diagnostics(problem, [start, end], points, pf, share)
    return undefined + overflow_diagnostics(problem, start, end, pf)


def rate_diagnostics(
    problem: Problem, start: float, end: float, points: list[Point], rate: float
) -> list[Diagnostic]:
    """The same for a failure `rate` that is typical of the time from `start` to `end`."""
    undefined = nan_diagnostics(problem, [start, end], points, pf=0.0)
    return undefined + overflow_diagnostics(problem, start, end, min(rate * (end - start), 1.0))
