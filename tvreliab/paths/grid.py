"""The grid of check points: how fine it is, how long a history gets, and what the grid misses."""

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.instant.estimate import Estimate, Run, Tally, interval_of
from tvreliab.numeric.arrays import Array, norm
from tvreliab.paths.filters import Unsampled
from tvreliab.paths.histories import ESSENTIAL, Histories, Plan
from tvreliab.paths.timing import Calendar
from tvreliab.period.scenario import CURVE_POINTS, Scenario
from tvreliab.period.velocity import Velocity

AUTO_POINTS = 50_000  # check points in one history, up to which "auto" samples histories
MAX_POINTS = 1_000_000
STRIDES = 2 ** np.arange(1, 7)
_BASE = CURVE_POINTS - 1


def first_plan(scene: Scenario, rtol: float) -> Plan:
    """A grid of step h misses the share (beta omega0 h)^2 / 24 of a Gaussian's excursions.

    A discount loses at most a tenth over one step.
    """
    layout, pace = scene.problem.layout, 0.0
    smooth = layout.indices("smooth")
    for branch in scene.branches[:8] if smooth else []:
        u, alpha = (np.tile(x, (len(scene.knots), 1)) for x in (branch.u, branch.alpha))
        omega0 = Velocity(scene.problem, u, scene.knots).paces(alpha)
        own = [layout.processes[i] for i in smooth]
        level = np.hypot([norm(branch.u[p.columns]) for p in own], 1.5 / np.sqrt(len(smooth)))
        rough = [1.5 if p.form == "kernel" else 1.0 for p in own]
        pace = max(pace, float(norm(omega0 * level * rough).max()))
    steps = scene.span * max(pace / min(np.sqrt(18 * rtol), 0.8), 10 * scene.discount)
    calendar = Calendar(scene.problem, scene.start, scene.end, scene.knots)
    intervals = _BASE * max(1, int(np.ceil(min(steps, 1e15) / _BASE)))
    return Plan(calendar, intervals, window=scene.window)


def points_in(plan: Plan, u: Array) -> float:
    """About how many check points a history with this R has, without building any."""
    calendar, layout = plan.calendar, plan.calendar.problem.layout
    times = np.linspace(calendar.start, calendar.end, 64)
    states = np.zeros((len(times), layout.size))
    states[:, : layout.r_size] = u[: layout.r_size]
    jumps = calendar.problem.rates(states, times).rate.mean(axis=0) * (times[-1] - times[0])
    jumps *= [
        (p.motion != "smooth") * (2 if p.lanes and p.motion != "regular" else 1)
        for p in layout.processes
    ]
    return float(2 * jumps.sum() + plan.intervals if plan.moving else jumps.sum())


def obstacle(plan: Plan) -> str | None:
    """Why histories of some process cannot be drawn, if they cannot."""
    calendar = plan.calendar
    rates = calendar.problem.rates(np.zeros((1, calendar.problem.size)), calendar.start).rate[0]
    try:
        for i, own in plan.filters.items():
            own.roots(int(min(rates[i] * (calendar.end - calendar.start) / own.step, 2e5)) + 6)
    except Unsampled as error:
        return str(error).removesuffix(" Use method='outcrossing'.")
    return None


def refuse_long(plan: Plan, u: Array, cure: str) -> None:
    if (points := points_in(plan, u)) > MAX_POINTS:
        raise OptionError(
            f"One history of this period has about {points:.2g} check points, and the limit is "
            f"{MAX_POINTS:,}. {cure}"
        )


def counts(
    paths: Histories, curve_times: Array, rows: Array, strides: Array = STRIDES[:1]
) -> tuple[Array, Array]:
    """For `rows`: the failed check points up to each time, and what coarser grids would lose."""
    count = len(rows)
    row, column = np.divmod(np.flatnonzero(paths.failed[rows]), paths.failed.shape[1])
    at = rows[row] * paths.times.shape[1] + column if len(paths.times) > 1 else column
    step = curve_times[1] - curve_times[0]  # they are evenly spaced
    bins = np.ceil((paths.times.take(at) - curve_times[0]) / step - 1e-9)
    bins = bins.astype(int).clip(0, len(curve_times) - 1)
    table = np.bincount(row * len(curve_times) + bins, minlength=count * len(curve_times))
    marks, lost = paths.marks.take(at), np.zeros((count, len(strides)))
    on_grid = np.bincount(row, marks == ESSENTIAL, count) == 0
    row, marks = row[on_grid[row]], marks[on_grid[row]]
    for k, stride in enumerate(strides if len(row) else []):
        seen = np.bincount(row * stride + (marks & (stride - 1)), minlength=count * stride) > 0
        lost[:, k] = on_grid * (1 - seen.reshape(count, stride).sum(axis=1) / stride)
    return np.cumsum(table.reshape(count, len(curve_times)), axis=1), lost


def allowed_loss(scene: Scenario, run: Run) -> float:
    """Extrapolation is reliable for a smooth process; g may have steps or corners in time."""
    return min(run.rtol, 0.04) * (4.0 if scene.problem.layout.indices("smooth") else 0.5)


def with_grid_error(result: Estimate, tally: Tally, scene: Scenario, run: Run) -> Estimate:
    """The samples hold Richardson's correction: a third of what halving the grid loses."""
    if not tally.sums.get("lost"):
        return result
    lost = tally.sums["lost"] / tally.count
    grid_error = lost / (12 if scene.problem.layout.indices("smooth") else 3)
    result.std_error = float(np.hypot(tally.std_error, grid_error))
    result.interval = interval_of(result.value, result.std_error)
    if lost > 2 * allowed_loss(scene, run) * result.value:
        result.warnings.append(
            "The time grid is too coarse for this model: half as many points would miss "
            f"{lost / result.value:.0%} of the failures, so pf may be low. Try a shorter period."
        )
    return result
