"""The grid of check points: how fine it is, what a history then costs, and the error it leaves.

`counting.py` measures what halving the grid loses, and the samples are corrected by a third of
that. This module keeps that loss small, and adds the uncertainty of the correction to the error.
"""

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.graph.layout import Layout
from tvreliab.instant.estimate import Estimate, Run, Tally, interval_of
from tvreliab.numeric.arrays import BATCH_VALUES, Array, norm
from tvreliab.paths.counting import LOST, grid_correction
from tvreliab.paths.plan import Plan
from tvreliab.paths.timing import Calendar
from tvreliab.period.search import CURVE_POINTS, SearchedPeriod
from tvreliab.period.velocity import Velocity
from tvreliab.processes.base import NoHistories, Smooth

# Check points in one history. A run needs hundreds of histories at least, so these limit its time.
AUTO_POINTS = 50_000  # up to which "auto" samples histories
MAX_POINTS = 1_000_000  # up to which they are sampled when the user asks for it
MOST_INTERVALS = 1e15  # keeps an absurd grid's size a whole number, so that it can be refused

# Costs, in units of one check point.
ANCHOR_POINTS = 60  # of drawing and weighing an anchor
OVERHEAD_POINTS = 100  # of an anchored sample beside its check points, roughly

# A batch should be large enough to hide Python's overhead, and small enough for a run to stop near
# its target, to show progress, and to share its work among workers.
_POINTS_IN_A_BATCH = 4e6
_LEAST_BATCH, _MOST_BATCH = 64, 8000

_CURVE_INTERVALS = CURVE_POINTS - 1  # with a multiple of this, the curve's times are on the grid
_BRANCHES_FOR_THE_GRID = 8  # the weightiest; a lighter one may lose more, but adds little

# The share that a grid misses is (beta omega0 h)^2 / 24. With 18 rtol for that square, it is three
# quarters of rtol. The limit keeps a step within the range where the loss does grow as h^2.
_SQUARED_STEP_PER_RTOL = 18
_LONGEST_STEP = 0.8  # as beta omega0 h
# A process scatters about its value at the design point, so that value may be zero and its peaks
# still matter. This level is added in quadrature, and shared among the smooth processes.
_LEAST_LEVEL = 1.5
_STEPS_PER_DISCOUNT = 10  # in 1 / discount, so that the discount loses at most a tenth in a step

_RATE_TIMES = 64  # the mean rate only sizes batches and limits, and so may be rough

# What halving the grid may lose, over rtol. A smooth process's correction is good to a quarter of
# itself, so a loss of 4 rtol leaves an error of rtol / 3. A g with steps or corners in time need
# not lose as h^2, so its correction is good only to its own size, and must stay small.
_SMOOTH_LOSS, _OTHER_LOSS = 4.0, 0.5
_SMOOTH_CORRECTION_ERROR = 0.25
_LARGEST_RTOL = 0.04  # a larger rtol allows no larger loss: the extrapolation would not hold
_WARNING_FACTOR = 2  # on the allowed loss, which a noisy pilot can meet only roughly


def _fastest_excursions(period: SearchedPeriod) -> float:
    """The largest beta omega0 of the leading branches: about 1 / the length of an excursion.

    Each smooth process has its own level u in place of beta, and they add in quadrature.
    """
    smooth = [p for p in period.problem.layout.processes if isinstance(p, Smooth)]
    if not smooth:
        return 0.0
    refinement = [process.grid_refinement for process in smooth]
    fastest = 0.0
    for branch in period.branches[:_BRANCHES_FOR_THE_GRID]:
        u = np.tile(branch.u, (len(period.knots), 1))
        alpha = np.tile(branch.alpha, (len(period.knots), 1))
        omega0 = Velocity(period.problem, u, period.knots).omega0_along(alpha)
        design_levels = [norm(branch.u[process.columns]) for process in smooth]
        levels = np.hypot(design_levels, _LEAST_LEVEL / np.sqrt(len(smooth)))
        fastest = max(fastest, float(norm(omega0 * levels * refinement).max()))
    return fastest


def first_plan(period: SearchedPeriod, rtol: float, least: int = _CURVE_INTERVALS) -> Plan:
    """The grid that theory asks for, with a number of steps that is a multiple of `least`.

    A grid of step h misses the share (beta omega0 h)^2 / 24 of a Gaussian process's excursions.
    Theory does not know how g itself moves in time; a pilot run refines the grid for that.
    """
    longest_step = min(np.sqrt(_SQUARED_STEP_PER_RTOL * rtol), _LONGEST_STEP)
    for_excursions = _fastest_excursions(period) / longest_step
    steps = period.span * max(for_excursions, _STEPS_PER_DISCOUNT * period.discount)
    intervals = least * max(1, int(np.ceil(min(steps, MOST_INTERVALS) / least)))
    calendar = Calendar(period.problem, period.start, period.end, period.knots)
    return Plan(calendar, intervals, window=period.window)


def points_in(plan: Plan, u: Array) -> float:
    """About how many check points a history has whose R is that of `u` (size,).

    It averages the rates over a few times of its own. The calendar's cells would be exact, but
    there may be one for each redraw, and this must also serve a period that is too long to build.
    """
    calendar, layout = plan.calendar, plan.calendar.problem.layout
    times = np.linspace(calendar.start, calendar.end, _RATE_TIMES)
    states = np.zeros((len(times), layout.size))
    states[:, : layout.r_size] = u[: layout.r_size]
    renewals = calendar.problem.rates(states, times).rate.mean(axis=0) * calendar.span
    jumps = (renewals * [process.jumps_per_renewal for process in layout.processes]).sum()
    return float(2 * jumps + plan.intervals if plan.moving else jumps)


def typical_points(plan: Plan, period: SearchedPeriod) -> float:
    """The same for the R of the period's leading design point."""
    return points_in(plan, period.branches[0].u)


def largest_batch(
    points_per_history: float, size: int, built_share: float = 1.0, most: int = _MOST_BATCH
) -> int:
    """The most samples of `size` columns in a batch, of which `built_share` get a history."""
    by_work = _POINTS_IN_A_BATCH / points_per_history / built_share
    by_memory = BATCH_VALUES / max(size, 1)
    return int(np.clip(min(by_work, by_memory), _LEAST_BATCH, most))


def obstacle(plan: Plan) -> str | None:
    """Why histories of some process cannot be drawn, if they cannot."""
    rates = plan.calendar.median_rates
    try:
        for process in plan.processes:
            process.check_length(rates[process.index] * plan.calendar.span)
    except NoHistories as error:
        return error.reason
    return None


def refuse_long(plan: Plan, u: Array, cure: str) -> None:
    points = points_in(plan, u)
    if points > MAX_POINTS:
        raise OptionError(
            f"One history of this period has about {points:.2g} check points, and the limit is "
            f"{MAX_POINTS:,}. {cure}"
        )


def why_not_sampled(period: SearchedPeriod, rtol: float) -> str | None:
    """Why method="auto" leaves this period to the outcrossing formula, if it does."""
    plan = first_plan(period, rtol)
    if reason := obstacle(plan):
        return reason
    points = typical_points(plan, period)
    if points <= AUTO_POINTS:
        return None
    return (
        f"One history has about {points:.2g} check points, and method='auto' samples histories of "
        f"up to {AUTO_POINTS:,}."
    )


def allowed_loss(layout: Layout, rtol: float) -> float:
    """The share of the failures that halving the grid may lose."""
    return min(rtol, _LARGEST_RTOL) * (_SMOOTH_LOSS if layout.smooth else _OTHER_LOSS)


def grid_error(tally: Tally, layout: Layout) -> float:
    """The standard error of Richardson's correction, which the samples of `tally` include."""
    lost = abs(tally.sums.get(LOST, 0.0)) / max(tally.count, 1)
    correction = float(grid_correction(lost))
    return _SMOOTH_CORRECTION_ERROR * correction if layout.smooth else correction


def grid_diagnostics(lost: float, layout: Layout, rtol: float) -> list[Diagnostic]:
    """`lost` is the share of the failures that halving the grid loses."""
    if not lost > _WARNING_FACTOR * allowed_loss(layout, rtol):
        return []
    return [
        Diagnostic(
            Code.GRID_TOO_COARSE,
            "The time grid is too coarse for this model: half as many points would miss "
            f"{lost:.0%} of the failures, so pf may be low.",
        )
    ]


def with_grid_error(result: Estimate, tally: Tally, period: SearchedPeriod, run: Run) -> Estimate:
    """Add the grid's error and any warning of it to `result`, in place, and return that."""
    if not (tally.sums.get(LOST) and result.value):
        return result
    layout = period.problem.layout
    error = grid_error(tally, layout)
    result.std_error = float(np.hypot(tally.std_error, error))
    result.interval = interval_of(result.value, result.std_error)
    if result.account is not None:
        result.account = result.account.scaled(1.0, error / result.value)
    lost_share = tally.sums[LOST] / tally.count / result.value
    result.diagnostics += grid_diagnostics(lost_share, layout, run.rtol)
    return result
