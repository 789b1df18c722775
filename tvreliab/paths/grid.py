"""The grid of check points: how fine it is, how long a history gets, and what the grid misses."""

from typing import NamedTuple

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.graph.layout import Layout
from tvreliab.instant.estimate import Estimate, Run, Tally, interval_of
from tvreliab.numeric.arrays import Array, norm
from tvreliab.paths.histories import ESSENTIAL, Histories, Plan
from tvreliab.paths.timing import Calendar
from tvreliab.period.search import CURVE_POINTS, SearchedPeriod
from tvreliab.period.velocity import Velocity
from tvreliab.processes.base import NoHistories, Smooth

AUTO_POINTS = 50_000  # check points in one history, up to which "auto" samples histories
MAX_POINTS = 1_000_000
STRIDES = 2 ** np.arange(1, 7)
_BASE = CURVE_POINTS - 1


def first_plan(period: SearchedPeriod, rtol: float, least: int = _BASE) -> Plan:
    """A grid of step h misses the share (beta omega0 h)^2 / 24 of a Gaussian's excursions.

    A discount loses at most a tenth over one step. The number of steps is a multiple of `least`.
    """
    layout, pace = period.problem.layout, 0.0
    smooth = layout.smooth
    for branch in period.branches[:8] if smooth else []:
        u, alpha = (np.tile(x, (len(period.knots), 1)) for x in (branch.u, branch.alpha))
        omega0 = Velocity(period.problem, u, period.knots).paces(alpha)
        own = [p for p in layout.processes if isinstance(p, Smooth)]
        level = np.hypot([norm(branch.u[p.columns]) for p in own], 1.5 / np.sqrt(len(smooth)))
        rough = [p.grid_refinement for p in own]
        pace = max(pace, float(norm(omega0 * level * rough).max()))
    steps = period.span * max(pace / min(np.sqrt(18 * rtol), 0.8), 10 * period.discount)
    calendar = Calendar(period.problem, period.start, period.end, period.knots)
    intervals = least * max(1, int(np.ceil(min(steps, 1e15) / least)))
    return Plan(calendar, intervals, window=period.window)


def points_in(plan: Plan, u: Array) -> float:
    """About how many check points a history with this R has, without building any."""
    calendar, layout = plan.calendar, plan.calendar.problem.layout
    times = np.linspace(calendar.start, calendar.end, 64)
    states = np.zeros((len(times), layout.size))
    states[:, : layout.r_size] = u[: layout.r_size]
    jumps = calendar.problem.rates(states, times).rate.mean(axis=0) * (times[-1] - times[0])
    jumps *= [process.jumps_per_renewal for process in layout.processes]
    return float(2 * jumps.sum() + plan.intervals if plan.moving else jumps.sum())


def obstacle(plan: Plan) -> str | None:
    """Why histories of some process cannot be drawn, if they cannot."""
    calendar = plan.calendar
    rates = calendar.problem.rates(np.zeros((1, calendar.problem.size)), calendar.start).rate[0]
    try:
        for process in plan.processes:
            process.check_length(rates[process.index] * (calendar.end - calendar.start))
    except NoHistories as error:
        return error.reason
    return None


def refuse_long(plan: Plan, u: Array, cure: str) -> None:
    if (points := points_in(plan, u)) > MAX_POINTS:
        raise OptionError(
            f"One history of this period has about {points:.2g} check points, and the limit is "
            f"{MAX_POINTS:,}. {cure}"
        )


class Counts(NamedTuple):
    """What some histories show of one step of time each."""

    failed: Array  # (paths,): the failed check points within the step
    first: Array  # (paths,): whether the first failure of all is among them
    lost: Array  # (paths, strides): by how much less `first` holds on each coarser grid


def counts(
    paths: Histories,
    rows: Array,
    opens: Array | None = None,
    strides: Array = STRIDES[:1],
    emphasis: dict[int, float] | None = None,
) -> Counts:
    """For `rows`, whose steps hold the check points after the times `opens`; by default all.

    A coarser grid keeps one in `stride` of the grid's points, and each choice of them is tried.
    A check point at which the column k of `paths` is renewed counts `emphasis[k]` times.
    """
    count = len(rows)
    row, column = np.divmod(np.flatnonzero(paths.failed[rows]), paths.failed.shape[1])
    at = rows[row] * paths.times.shape[1] + column if len(paths.times) > 1 else column
    marks = paths.marks.take(at)
    early = np.zeros(len(row), dtype=bool) if opens is None else paths.times.take(at) <= opens[row]

    def any_of(chosen: Array) -> Array:
        return np.bincount(row[chosen], minlength=count) > 0

    def on_each_grid(chosen: Array, stride: int) -> Array:
        """(paths, stride): whether each coarser grid has one of the chosen check points."""
        always = any_of(chosen & (marks == ESSENTIAL))
        chosen = chosen & ~always[row]
        cells = row[chosen] * stride + (marks[chosen] & (stride - 1))
        seen = np.bincount(cells, minlength=count * stride).reshape(count, stride) > 0
        return np.asarray(seen | always[:, None])

    counted = np.where(early, 0.0, 1.0)
    for k, factor in (emphasis or {}).items():
        values = paths.columns[k]
        counted[values[rows[row], column] != values[rows[row], np.maximum(column - 1, 0)]] *= factor
    failed = np.bincount(row, counted, count)
    first, lost = (failed > 0) & ~any_of(early), np.zeros((count, len(strides)))
    for k, stride in enumerate(strides if (marks != ESSENTIAL).any() else []):
        coarse = on_each_grid(~early, stride) & ~on_each_grid(early, stride)
        lost[:, k] = first - coarse.mean(axis=1)
    return Counts(failed, first, lost)


def why_not_sampled(period: SearchedPeriod, rtol: float) -> str | None:
    """Why method="auto" leaves this period to the outcrossing formula, if it does."""
    plan = first_plan(period, rtol)
    points = points_in(plan, period.branches[0].u)
    if (reason := obstacle(plan)) or points <= AUTO_POINTS:
        return reason
    return (
        f"One history has about {points:.2g} check points, and method='auto' samples histories of "
        f"up to {AUTO_POINTS:,}."
    )


def allowed_loss(layout: Layout, rtol: float) -> float:
    """Extrapolation is reliable for a smooth process; g may have steps or corners in time."""
    return min(rtol, 0.04) * (4.0 if layout.smooth else 0.5)


def grid_error(tally: Tally, layout: Layout) -> float:
    """The samples hold Richardson's correction: a third of what halving the grid loses.

    For a smooth process that is good to a quarter of itself, and otherwise only to its own size.
    """
    lost = abs(tally.sums.get("lost", 0.0)) / max(tally.count, 1)
    return float(lost / (12 if layout.smooth else 3))


def grid_diagnostics(lost: float, layout: Layout, rtol: float) -> list[Diagnostic]:
    """`lost` is the share of the failures that halving the grid loses."""
    if not lost > 2 * allowed_loss(layout, rtol):
        return []
    return [
        Diagnostic(
            Code.GRID_TOO_COARSE,
            "The time grid is too coarse for this model: half as many points would miss "
            f"{lost:.0%} of the failures, so pf may be low.",
        )
    ]


def with_grid_error(result: Estimate, tally: Tally, period: SearchedPeriod, run: Run) -> Estimate:
    if not (tally.sums.get("lost") and result.value):
        return result
    layout = period.problem.layout
    error = grid_error(tally, layout)
    result.std_error = float(np.hypot(tally.std_error, error))
    result.interval = interval_of(result.value, result.std_error)
    if result.account is not None:
        result.account = result.account.scaled(1.0, error / result.value)
    result.diagnostics += grid_diagnostics(
        tally.sums["lost"] / tally.count / result.value, layout, run.rtol
    )
    return result
