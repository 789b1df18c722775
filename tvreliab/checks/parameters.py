"""Refuse a model whose parameters, rates or g are invalid at some time of a period.

These checks run before any method. They scan the period with each variable at its median, so
they find what is wrong with the declaration, and not what is wrong only far out in a tail.
"""

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.undefined import refuse_undefined_median
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.scans import scan_times

# The distributions are checked one time after the other, so they get a coarse scan. The
# processes' parameters and g take all their times in one batch, and can afford a finer one.
_DISTRIBUTION_STEPS = 31
_PROCESS_STEPS = 256
_G_TIMES = 257  # these count as evaluations of g, in `n_evaluations` and in the budget

# A random rate must be valid out to this many standard deviations of each variable, which are
# exceeded with a probability of 1e-4. Beyond that it is cut off at zero.
_LIKELY = 3.7
_MOST_AXES = 500  # of normal space that are probed so, since the memory grows with their square


def check_model(problem: Problem, start: float, end: float) -> None:
    """`check_parameters`, and refuse a g that is NaN with every variable at its median."""
    check_parameters(problem, start, end)
    count = 1 if _one_time_serves(problem, start, end) else _G_TIMES
    refuse_undefined_median(problem, np.linspace(start, end, count))


def check_parameters(problem: Problem, start: float, end: float) -> None:
    """Refuse invalid parameters and rates, and then prepare the problem's rates for this period."""
    _check_distributions(problem, _scan(problem, start, end, _DISTRIBUTION_STEPS))
    if not problem.layout.processes:
        return
    times = _scan(problem, start, end, _PROCESS_STEPS)
    medians = np.zeros((len(times), problem.size))
    for process in problem.layout.processes:
        process.check_parameters(problem.parameters(process), medians, times)
    _check_rates(problem, times, start, end)
    problem.look_back(start, end)


def _one_time_serves(problem: Problem, start: float, end: float) -> bool:
    return problem.layout.stationary or start == end


def _scan(problem: Problem, start: float, end: float, least_steps: int) -> Array:
    if _one_time_serves(problem, start, end):
        return np.array([start], dtype=float)
    return scan_times(start, end, least_steps)


def _check_distributions(problem: Problem, times: Array) -> None:
    for t in times:
        if names := problem.invalid(t):
            when = "" if problem.layout.stationary else f" at time {problem.origin + t:g}"
            raise ModelError(
                f"{names[0]!r} has invalid parameters{when}: a negative std or scale, bounds in "
                "the wrong order, NaN, a covariance that is not symmetric and positive definite "
                "(add a little to its diagonal), a logcdf that does not rise over all x, or a "
                "transform that leaves it no values. Check its declaration, and any pm.Data that "
                "it uses."
            )


def _rate_probes(problem: Problem, times: Array, start: float, end: float) -> tuple[Array, Array]:
    """The states u (N, size) and times (N,) at which the rates must be valid.

    They are the medians at every time. Where rates are random, they are also each variable's
    likely extremes at both ends of the period.
    """
    medians = np.zeros((len(times), problem.size))
    if not problem.layout.rate_sources & {"R", "Q"}:
        return medians, times
    along_axes = _LIKELY * np.eye(min(problem.size, _MOST_AXES), problem.size)
    extremes = np.vstack([along_axes, -along_axes])
    u = np.vstack([medians, extremes, extremes])
    return u, np.concatenate([times, np.repeat([start, end], len(extremes))])


def _check_rates(problem: Problem, times: Array, start: float, end: float) -> None:
    """Refuse an invalid rate of renewal, rate of ending, or share of the time on."""
    layout = problem.layout
    u, t = _rate_probes(problem, times, start, end)
    rates = problem.momentary_rates(u, t, raw=True)

    def require(valid: Array, subject: str) -> None:
        if valid.all():
            return
        first = valid.argmin()
        when = f" at time {problem.origin + t[first]:g}" if "t" in layout.rate_sources else ""
        if u[first].any():
            raise ModelError(
                f"{subject} can be negative or out of range{when}. Give it a distribution that "
                "cannot be, such as tv.LogNormal."
            )
        raise ModelError(f"{subject} is negative or out of range{when}.")

    for process in layout.processes:
        valid = process.is_valid_rate(rates.of(process).rate)
        require(valid, f"The {process.rate_label} of {process.name!r}")
    for switch, process in enumerate(layout.intermittent):
        release = rates.release[:, switch]
        on_fraction = rates.on_fraction[:, switch]
        valid = np.isfinite(release) & (release >= 0) & (on_fraction >= 0) & (on_fraction <= 1)
        require(valid, f"The {process.presence_label} of {process.name!r}")
