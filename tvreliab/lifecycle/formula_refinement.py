"""Refine a life by the formula in what its moments hardly feel, and its cdf does.

- Early failures. The weakest structures that matter are different at each early time, and the first
  sample of R may hold none of them. The design points say where they are, and get more samples.
- Sudden changes. No spline follows a step or a corner of the cdf, so the table gets more times
  there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant.estimate import Run
from tvreliab.instant.points import Point
from tvreliab.instant.search import find_design_points
from tvreliab.lifecycle.ageing import QUARTERS, Life, Stage, replayed, sample_size
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.formula_table import sudden_changes, tabulated
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.r_sample import LEADING, RSample, interleaved
from tvreliab.numeric.arrays import Array, norm
from tvreliab.period.exposure import exposures

# The design points of the early times. Following a branch is cheap, and a new search is not.
_BRANCHES_FOLLOWED = 12
_HINTS = 4  # leading branches from which a new search also starts
_SEARCHES = 32  # in a stage, over all its times and combinations of loads
_FEWEST_TIMES, _MOST_TIMES = 2, 16  # at which those searches are made
_LOW_TAIL = 0.01  # a cdf below which a stage is searched; a later stage that adds less is skipped
_LEAST_LOG = np.log(RAREST) - 3  # of a point's probability: first order may be 20 times too low

# The further centres. Samples scatter by 1 about their centre in the normal space of R.
_MOST_CENTRES = 24  # in a round: enough for a path from the origin to beta = 7 in a few directions
_COVERED = 1.0  # the distance within which a centre serves a point
_STRIDE = 0.7  # how far past the first unserved point a new centre goes, so that it serves more
_FEWEST_SHARES = 4  # one centre gets at most one over this of a round's count
_ROUNDS_FOR_ROUGH = (2, 4)  # the counts, in sample sizes, of the rounds for where it is still rough
_ROUGH_RTOLS, _ROUGH = 2, 0.04  # an error of the cdf is rough above both so many rtol and this

# The warning.
_LEAST_TO_WARN = 10 * RAREST  # a design point's probability that is clearly within the table
_FAR_TOO_LOW = 1e-3  # the cdf over that probability, which first order's own error cannot explain

# Sudden changes.
_SPLITTING_ROUNDS = 4  # each cuts an interval in four, so a step is placed to 1/256 of one
_MOST_SPLITS = 60  # intervals in a round, each of which costs inner problems for the whole sample
_NARROWEST = 1.0002  # the ratio of an interval's ends: about as fine as the model's knots are known


class _EarlyFailures(NamedTuple):
    """One row for each leading design point of the low tail."""

    times: Array
    r: Array  # (rows, r_size): the R that is likeliest to have failed in that way by then
    log_least: Array  # the log of pf at that instant, which the cdf is above; -inf for a guess


def _early_points(stage: Stage, search: bool) -> list[Point]:
    """Design points at the stage's times. Where g is flat at first, only a `search` finds them."""
    period = stage.conditional.inner.period
    leading = replace(period, branches=period.branches[:_BRANCHES_FOLLOWED])
    tracks = leading.follow(stage.times[::2])
    # A followed point may be a mere guess, so no warning is to rest on it.
    points = [replace(point, converged=False) for track in tracks for point in track]
    layout = period.problem.layout
    if search and "t" in layout.g_sources:
        count = int(np.clip(_SEARCHES // len(layout.combinations()), _FEWEST_TIMES, _MOST_TIMES))
        times = np.linspace(period.start, period.end, count + 1)[1:]
        design_points = find_design_points(
            period.problem, times, hints=period.branches[:_HINTS], rough=True
        )
        points += [point for case in design_points.searched.values() for point in case]
    return points


def _leading(points: list[Point], start: float) -> _EarlyFailures:
    """Those of `points` that matter at their own time, in a stage that begins at `start`."""
    times = np.array([point.t for point in points])
    exposure = exposures(points, times - start)
    logs = exposure.log_estimate
    largest = {t: logs[times == t].max() for t in set(times)}
    leads = (logs > np.array([largest[t] for t in times]) - LEADING) & (logs > _LEAST_LOG)
    log_least = np.array(
        [point.log_probability if point.converged else -np.inf for point in points]
    )
    return _EarlyFailures(times[leads], exposure.r[leads], log_least[leads])


def _early_failures(life: Life) -> _EarlyFailures:
    """The leading design points of all the stages of the low tail."""
    cdf = life.cohort.weights @ life.lives.failed
    parts: list[_EarlyFailures] = []
    for stage in life.stages:
        at_start, at_end = np.interp(stage.times[[0, -1]], life.lives.times, cdf)
        # The tail is over once many have failed; what never fails would go on for dozens of stages.
        if not parts or at_start < 0.5 or at_end - at_start > _LOW_TAIL:
            points = _early_points(stage, search=at_start < _LOW_TAIL)
            parts.append(_leading(points, stage.times[0]))
    return _EarlyFailures(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _covering(wanted: Array, known: Array) -> Array:
    """Centres beside the `known`, so that each row of `wanted` is near one; the likeliest first."""
    wanted = wanted[np.argsort(norm(wanted))]
    for centre in known:
        wanted = wanted[norm(wanted - centre) > _COVERED]
    centres: list[Array] = []
    while len(wanted) and len(centres) < _MOST_CENTRES:
        centre = wanted[norm(wanted - wanted[0]) < _STRIDE][-1]
        centres.append(centre)
        wanted = wanted[norm(wanted - centre) > _COVERED]
    return np.array(centres)


def _enlarged(life: Life, centres: Array, count: float, run: Run) -> Life:
    """With more structures around the `centres`: up to about twice `count` in all."""
    if not len(centres):
        return life
    totals = np.full(len(centres), count / max(_FEWEST_SHARES, len(centres) / 2))
    sample = RSample.around(life.period.problem, centres, totals, run.rng)
    old, new = life.lives, replayed(life.stages, sample.r)
    lives = Lives(
        times=old.times,
        failed=interleaved(old.failed, new.failed),
        alive=interleaved(old.alive, new.alive),
        last_hazard=interleaved(old.last_hazard, new.last_hazard),
    )
    return replace(
        life, cohort=life.cohort.joined(sample), lives=lives.with_least_hazard(life.least_hazard)
    )


def _missed_diagnostics(life: Life, early: _EarlyFailures) -> list[Diagnostic]:
    """Samples that reach no early failure show no error either; the design points do."""
    next_time = np.searchsorted(life.lives.times[:-1], early.times)
    cdf = (life.cohort.weights @ life.lives.failed)[next_time]
    least = np.exp(early.log_least)
    missed = (least > _LEAST_TO_WARN) & (cdf < _FAR_TOO_LOW * least)
    if not missed.any():
        return []
    return [
        Diagnostic(
            Code.EARLY_FAILURES_MISSED,
            "The samples miss the early failures, so cdf may be far too low up to time "
            f"{early.times[missed].max():.3g}. Use tv.failure_probability there.",
        )
    ]


def _with_early_failures(life: Life, run: Run) -> Life:
    """With more samples wherever the low tail of the life lacks them, or is still rough."""
    problem = life.period.problem
    count = sample_size(problem, run)
    early = _early_failures(life)
    life = _enlarged(life, _covering(early.r, life.cohort.centres), count, run)
    no_centres = np.zeros((0, problem.layout.r_size))
    for factor in _ROUNDS_FOR_ROUGH:
        errors = tabulated(life.lives, life.cohort.weights).errors(early.times).of_cdf
        is_rough = errors > max(_ROUGH_RTOLS * run.rtol, _ROUGH)
        if not is_rough.any() or problem.evaluations > run.max_evaluations / 2:
            break
        life = _enlarged(life, _covering(early.r[is_rough], no_centres), factor * count, run)
    return replace(life, diagnostics=life.diagnostics + _missed_diagnostics(life, early))


def _shares_within(life: Life, interval: int, times: Array) -> Array:
    """(samples, times): what share of the failures in an `interval` of the table has come by then.

    Only the shares are taken from the new evaluation, so the table keeps the values that it has.
    """
    start, end = life.lives.times[interval : interval + 2]
    failed = life.lives.failed
    shares = np.tile((times - start) / (end - start), (len(failed), 1))
    rows = np.flatnonzero(failed[:, interval + 1] > failed[:, interval])
    if not len(rows):
        return shares
    formula = next(stage.conditional for stage in life.stages if stage.times[-1] >= end)
    inner_nodes = formula.nodes[(formula.nodes > start) & (formula.nodes < end)]
    formula = replace(
        formula, nodes=np.union1d(inner_nodes, [start, *times, end]), without_initial=True
    )
    curve = formula(life.cohort.r[rows], np.append(times, end), 0).curve
    curve = np.maximum.accumulate(curve.clip(0), axis=1)
    fails = curve[:, -1] > 0
    shares[rows[fails]] = curve[fails, :-1] / curve[fails, -1:]
    return shares


def _with_split(life: Life, intervals: Array) -> Life:
    """With each of these intervals of the table cut into quarters."""
    lives = life.lives
    new_times = lives.times[intervals, None] + np.outer(np.diff(lives.times)[intervals], QUARTERS)
    shares = np.hstack(
        [
            _shares_within(life, int(interval), times)
            for interval, times in zip(intervals, new_times, strict=True)
        ]
    )
    before = np.repeat(intervals, len(QUARTERS))  # for each new time, the old one before it

    def filled_in(table: Array) -> Array:
        values = table[:, before] + shares * (table[:, before + 1] - table[:, before])
        return np.insert(table, before + 1, values, axis=1)

    times = np.insert(lives.times, before + 1, new_times.ravel())
    split = Lives(times, filled_in(lives.failed), filled_in(lives.alive), lives.last_hazard)
    return replace(life, lives=split)


def _with_sudden_changes(life: Life) -> Life:
    """With more times on both sides of each step or corner of the cdf."""
    for _ in range(_SPLITTING_ROUNDS):
        times = life.lives.times
        is_sudden = sudden_changes(life.lives, life.cohort.weights)[: len(times) - 1]
        is_wide = times[1:] > _NARROWEST * times[:-1]
        intervals = np.flatnonzero(is_sudden & is_wide)[:_MOST_SPLITS]
        if not len(intervals):
            break
        life = _with_split(life, intervals)
    return life


def refined(life: Life, run: Run) -> Life:
    """The life with both refinements. The samples come first: they need the stages' own times."""
    layout = life.period.problem.layout
    if layout.r_size:
        life = _with_early_failures(life, run)
    if not layout.stationary:
        life = _with_sudden_changes(life)
    return life
