"""The probability of failing at least once, from whole histories.

With M the number of failed check points of a history, Pf = E[sum over them of 1 / M]. Sampling a
failed check point first, and its history afterwards, estimates that without bias, and with a
variance that does not grow as Pf falls.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Estimate, Run, Tally, binomial, interval_of, sample_until
from tvreliab.numeric.arrays import Array, norm, ratio
from tvreliab.numeric.mixture import Mixture, States
from tvreliab.paths.anchors import Slots, seeds
from tvreliab.paths.histories import ESSENTIAL, LONGEST, Histories, Plan, histories
from tvreliab.paths.timing import Calendar
from tvreliab.period.exposure import exposure
from tvreliab.period.scenario import CURVE_POINTS, Scenario

AUTO_POINTS = 50_000  # check points in one history, up to which "auto" samples histories
MAX_POINTS = 1_000_000
_BASE = CURVE_POINTS - 1
_STRIDES = 2 ** np.arange(1, 7)


def first_plan(scene: Scenario, rtol: float) -> Plan:
    """A grid of step h misses the share (beta omega0 h)^2 / 24 of a Gaussian's excursions."""
    layout, pace = scene.problem.layout, 0.0
    smooth = layout.indices("smooth")
    columns = [layout.processes[i].columns.start for i in smooth]
    for branch in scene.branches[:8] if smooth else []:
        omega0 = scene.problem.rates(np.tile(branch.u, (len(scene.knots), 1)), scene.knots).rate
        level = np.hypot(branch.u[columns], 1.5 / np.sqrt(len(smooth)))
        pace = max(pace, float(norm(omega0[:, smooth] * level).max()))
    steps = scene.span * pace / min(np.sqrt(18 * rtol), 0.8)
    calendar = Calendar(scene.problem, scene.start, scene.end, scene.knots)
    return Plan(calendar, _BASE * max(1, int(np.ceil(min(steps, 1e15) / _BASE))))


def points_in(plan: Plan, u: Array) -> float:
    """About how many check points a history with this R has, without building any."""
    calendar, layout = plan.calendar, plan.calendar.problem.layout
    times = np.linspace(calendar.start, calendar.end, 64)
    states = np.zeros((len(times), layout.size))
    states[:, : layout.r_size] = u[: layout.r_size]
    jumps = calendar.problem.rates(states, times).rate.mean(axis=0) * (times[-1] - times[0])
    jumps *= [(p.motion != "smooth") * (1 if p.switch is None else 2) for p in layout.processes]
    return float(2 * jumps.sum() + plan.intervals if plan.moving else jumps.sum())


def refuse_long(plan: Plan, u: Array, cure: str) -> None:
    if (points := points_in(plan, u)) > MAX_POINTS:
        raise OptionError(
            f"One history of this period has about {points:.2g} check points, and the limit is "
            f"{MAX_POINTS:,}. {cure}"
        )


class Samples(NamedTuple):
    """The failed anchors, which are the rows `hits` of the states, and their weighted histories."""

    hits: Array
    values: Array
    lost: Array  # (hits, strides): the share that each coarser grid would have missed
    by_first: Array  # (hits, times): the curve, from the time of the first failure
    by_anchor: Array  # (hits, times): the curve, from the check points up to each time alone
    margins: Array  # (hits, modes), at the anchor
    skipped: Array  # whose history is too long to build


def _counts(paths: Histories, curve_times: Array) -> tuple[Array, Array]:
    """Failed check points up to each time, and what coarser grids would lose."""
    count = len(paths.margins)
    row, column = np.nonzero(paths.failed)
    at = (row if len(paths.times) > 1 else 0, column)
    slack = 1e-9 * (curve_times[1] - curve_times[0])
    bins = np.searchsorted(curve_times, paths.times[at] - slack)
    table = np.bincount(row * len(curve_times) + bins, minlength=count * len(curve_times))
    marks, lost = paths.marks[at], np.zeros((count, len(_STRIDES)))
    on_grid = np.bincount(row, marks == ESSENTIAL, count) == 0
    row, marks = row[on_grid[row]], marks[on_grid[row]]
    for k, stride in enumerate(_STRIDES if len(row) else []):
        seen = np.zeros((count, stride), dtype=bool)
        seen[row, marks % stride] = True
        lost[:, k] = on_grid * (1 - seen.mean(axis=1))
    return np.cumsum(table.reshape(count, -1), axis=1), lost


@dataclass(frozen=True)
class Estimator:
    scene: Scenario
    slots: Slots

    def __call__(self, states: States, rng: np.random.Generator) -> Samples:
        """What each state adds, before it is weighted by phi(u) over the proposal."""
        scene = self.scene
        anchors, weights = self.slots.anchors(states, rng)
        margins = scene.problem.margins(anchors.u, anchors.t, anchors.on)
        hits = np.flatnonzero(~(margins > 0).all(axis=1) & (weights > 0))
        anchors, weights, count = anchors.take(hits), weights[hits], len(hits)
        values, lost = np.zeros(count), np.zeros((count, len(_STRIDES)))
        by_first, by_anchor = np.zeros((2, count, CURVE_POINTS))
        skipped = np.ones(count, dtype=bool)
        for rows, paths in histories(self.slots.plan, anchors.u, anchors, rng):
            skipped[rows] = False
            failures, lost[rows] = _counts(paths, scene.curve_times)
            weight = weights[rows] * paths.weights
            values[rows] = weight / np.maximum(failures[:, -1], 1)
            reached = anchors.t[rows, None] <= scene.curve_times + 1e-9 * scene.span / _BASE
            by_first[rows] = values[rows, None] * ((failures > 0) | reached)
            by_anchor[rows] = weight[:, None] * reached / np.maximum(failures, 1)
        return Samples(hits, values, lost, by_first, by_anchor, margins[hits], skipped)

    def on_grid(self, intervals: int) -> "Estimator":
        plan = replace(self.slots.plan, intervals=intervals)
        return replace(self, slots=replace(self.slots, plan=plan))

    def proposal(self, rng: np.random.Generator) -> Mixture:
        start, curve, wide = seeds(self.scene, self.slots)
        long = points_in(self.slots.plan, self.scene.branches[0].u) > 1500
        count = (400 if long else 1000) + 20 * min(len(start), 100)

        def integrand(states: States) -> Array:
            samples = self(states, rng)
            return np.bincount(samples.hits, samples.values, len(states.u))

        seeded = self.scene.curve_share
        return adapt(integrand, curve, wide, rng, count=count, start=start, seeded=seeded)

    def losses(self, proposal: Mixture, rng: np.random.Generator) -> Array:
        """The share of Pf that each coarser grid would miss, from 150 or more failed histories."""
        lost, total, hits, count = np.zeros(len(_STRIDES)), 0.0, 0, 400
        while hits < 150 and count < 200_000:
            states = proposal.draw(count, rng)
            samples = self(states, rng)
            values = samples.values * proposal.weights(states.take(samples.hits))
            lost, total = lost + values @ samples.lost, total + values.sum()
            hits, count = hits + len(values), 2 * count
        return ratio(lost, np.asarray(total))


def _prepared(scene: Scenario, run: Run) -> tuple[Estimator, Mixture]:
    """Fit the proposal, and refine the grid until halving it changes little."""
    plan = first_plan(scene, run.rtol)
    u = scene.branches[0].u
    refuse_long(plan, u, "Use method='outcrossing', or a shorter period.")
    estimator = Estimator(scene, Slots.of(plan, scene))
    proposal, intervals = estimator.proposal(run.rng), plan.intervals
    if not plan.moving:
        return estimator, proposal
    smooth = bool(scene.problem.layout.indices("smooth"))
    if not smooth:
        # A dip of g at a random time can slip through a coarse grid, so start from a fine one.
        finest = intervals * int(_STRIDES[-1])
        harmless = estimator.on_grid(finest).losses(proposal, run.rng) < 0.1 * run.rtol
        intervals = finest // int(_STRIDES[harmless].max(initial=1))
    while (smooth or intervals > plan.intervals) and points_in(
        replace(plan, intervals=2 * intervals), u
    ) < max(AUTO_POINTS, 4 * plan.intervals):
        if estimator.on_grid(intervals).losses(proposal, run.rng)[0] < _allowed_loss(scene, run):
            break
        intervals *= 2
    if intervals > plan.intervals:
        estimator = estimator.on_grid(intervals)
        proposal = estimator.proposal(run.rng)
    return estimator, proposal


def _allowed_loss(scene: Scenario, run: Run) -> float:
    """Extrapolation is reliable for a smooth process; g may have steps or corners in time."""
    return min(run.rtol, 0.04) * (4.0 if scene.problem.layout.indices("smooth") else 0.5)


def _with_grid_error(result: Estimate, tally: Tally, scene: Scenario, run: Run) -> Estimate:
    """The samples hold Richardson's correction: a third of what halving the grid loses."""
    if not tally.sums.get("lost"):
        return result
    lost = tally.sums["lost"] / tally.count
    grid_error = lost / (12 if scene.problem.layout.indices("smooth") else 3)
    result.std_error = float(np.hypot(tally.std_error, grid_error))
    result.interval = interval_of(result.value, result.std_error)
    if lost > 2 * _allowed_loss(scene, run) * result.value:
        result.warnings.append(
            "The time grid is too coarse for this model: half as many points would miss "
            f"{lost / result.value:.0%} of the failures, so pf may be low. Try a shorter period."
        )
    return result


def _combined_curve(tally: Tally) -> tuple[Array, Array]:
    """Weigh the two unbiased curves by the number of samples that each has behind it."""
    (first, anchor, _), errors = (np.split(part, 3) for part in tally.curve())
    scale = np.maximum(np.maximum(first, anchor), 1e-300)
    v_first, v_anchor, v_sum = np.square(np.array(errors) / scale)
    behind_first = np.minimum(anchor, first) / scale[-1] / max(v_first[-1], 1e-300)
    behind_anchor = ratio(np.square(anchor / scale), v_anchor, 1e300)
    a = ratio(behind_first, behind_first + behind_anchor * (anchor > 0), 1.0)
    variance = (
        a * a * v_first + (1 - a) ** 2 * v_anchor + a * (1 - a) * (v_sum - v_first - v_anchor)
    )
    return a * first + (1 - a) * anchor, scale * np.sqrt(np.maximum(variance, 0.0))


def path_sampling(scene: Scenario, run: Run) -> Estimate:
    estimator, proposal = _prepared(scene, run)

    def batch(count: int, tally: Tally) -> None:
        states = proposal.draw(count, run.rng)
        samples = estimator(states, run.rng)
        states = states.take(samples.hits)
        weights = proposal.weights(states)
        tally.note("lost", (weights * samples.values) @ samples.lost[:, 0])
        tally.note("skipped", weights @ samples.skipped)
        weights = weights * (1 + samples.lost[:, 0] / 3)
        tally.add(weights * samples.values, count)
        tally.note_states(states.u, states.on, samples.margins, weights * samples.values)
        curves = samples.by_first, samples.by_anchor, samples.by_first + samples.by_anchor
        tally.note_curve(weights[:, None] * np.hstack(curves))

    points = points_in(estimator.slots.plan, scene.branches[0].u) + 100
    most = int(np.clip(min(4e6 / points, 2**21 / max(scene.problem.size, 1)), 64, 8000))
    target = replace(run, rtol=run.rtol * (0.96 if estimator.slots.plan.moving else 1.0))
    tally = sample_until(batch, scene.problem, target, least=1500, most=most, patience=50_000)
    if not tally.total:
        return replace(_plain(scene, estimator.slots.plan, run, 2e7), method="path-sampling")
    result = tally.estimate("path-sampling", run)
    result.curve, result.curve_error = _combined_curve(tally)
    if tally.sums["skipped"] > 1e-3 * tally.mean * tally.count:
        result.warnings.append(
            f"A random rate made some histories longer than {LONGEST:,} jumps. They are left "
            "out, so pf may be low. Compare with method='outcrossing'."
        )
    return _with_grid_error(result, tally, scene, run)


def _plain(scene: Scenario, plan: Plan, run: Run, patience: float) -> Estimate:
    problem, r_size = scene.problem, scene.problem.layout.r_size

    def batch(count: int, tally: Tally) -> None:
        u = run.rng.standard_normal((count, problem.size))
        for rows, paths in histories(plan, u, None, run.rng):
            failures, lost = _counts(paths, scene.curve_times)
            hits = np.flatnonzero(failures[:, -1])
            values = (failures[:, -1] > 0) * (1 + lost[:, 0] / 3)
            tally.add(values)
            tally.note("lost", lost[hits, 0].sum())
            tally.note_curve(values[:, None] * (failures > 0))
            first = paths.failed[hits].argmax(axis=1)
            state, on = paths.state(hits, first, u[rows[hits], :r_size])
            tally.note_states(state, on, paths.margins[hits, first], values[hits])

    points = points_in(plan, scene.branches[0].u) + 10
    most = int(np.clip(min(4e6 / points, 2**21 / max(problem.size, 1)), 64, 2**15))
    tally = sample_until(batch, problem, run, least=2000, most=most, patience=patience / points)
    result = binomial(tally, "monte-carlo", run)
    result.curve, result.curve_error = tally.curve()
    return _with_grid_error(result, tally, scene, run)


def is_common(scene: Scenario, plan: Plan, run: Run) -> bool:
    """Whether failure is so likely that plain simulation is the better estimator."""
    if max(exposure(branch, scene.span).log_estimate for branch in scene.branches) < np.log(0.05):
        return False
    u = run.rng.standard_normal((100, scene.problem.size))
    failed = [paths.failed.any(axis=1) for _, paths in histories(plan, u, None, run.rng)]
    return bool(np.concatenate(failed).mean() > 0.3)


def monte_carlo(scene: Scenario, run: Run) -> Estimate:
    """Plain simulation of histories. The design points decide nothing but the time grid."""
    plan = first_plan(scene, run.rtol)
    refuse_long(plan, scene.branches[0].u, "Use method='outcrossing', or a shorter period.")
    if "t" in scene.problem.layout.g_sources:
        plan = _prepared(scene, replace(run, rng=np.random.default_rng(0)))[0].slots.plan
    return _plain(scene, plan, run, 1e8)
