"""What a life's moments hardly feel, and its cdf does: early failures, and sudden changes."""

from dataclasses import replace

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.instant.estimate import Run
from tvreliab.instant.points import Point
from tvreliab.instant.search import find_design_points
from tvreliab.lifecycle.ageing import Life, Stage, replayed, sample_size
from tvreliab.lifecycle.cohort import Cohort, interleaved
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.tabling import sudden_changes, tabulated
from tvreliab.numeric.arrays import Array, norm
from tvreliab.period.exposure import exposures

_MOST_CENTRES = 24
_ROUNDS, _MOST_SPLITS = 4, 60  # of splitting the table's intervals, and intervals in each


def _early_points(stage: Stage, searching: bool) -> list[Point]:
    """Design points at the stage's times. Where g is flat at first, only a search finds them."""
    period = stage.conditional.inner.period
    tracks = replace(period, branches=period.branches[:12]).follow(stage.times[::2])
    points = [replace(point, converged=False) for track in tracks for point in track]  # or guesses
    if searching and "t" in period.problem.layout.g_sources:
        count = int(np.clip(32 // len(period.problem.layout.combinations()), 2, 16))
        times = np.linspace(period.start, period.end, count + 1)[1:]
        found = find_design_points(
            period.problem, times, hints=period.branches[:4], rough=True
        ).searched
        points += [point for own in found.values() for point in own]
    return points


def _leading(points: list[Point], start: float) -> Array:
    """Rows of a time, the R likeliest to have failed by then, and the log of a rough low pf."""
    times = np.array([point.t for point in points])
    logs, r = exposures(points, times - start)[1:]
    best = {t: logs[times == t].max() for t in set(times)}
    leading = (logs > np.array([best[t] for t in times]) - 4) & (logs > np.log(RAREST) - 3)
    low = [point.log_probability if point.converged else -np.inf for point in points]
    return np.column_stack([times, r, low])[leading]


def _covering(wanted: Array, known: Array) -> Array:
    """Centres beside the `known`, so that each row of `wanted` is near one; the likeliest first."""
    wanted, centres = wanted[np.argsort(norm(wanted))], list(known)
    for k in range(len(known) + _MOST_CENTRES):
        if k == len(centres):
            if not len(wanted):
                break
            centres.append(wanted[norm(wanted - wanted[0]) < 0.7][-1])
        wanted = wanted[norm(wanted - centres[k]) > 1.0]
    return np.array(centres[len(known) :])


def _enlarged(life: Life, centres: Array, count: float, run: Run) -> Life:
    if not len(centres):
        return life
    counts = np.full(len(centres), count / max(4, len(centres) / 2))
    more = Cohort.around(life.period.problem, centres, counts, run.rng)
    times, *known = life.lives
    lives = Lives(times, *map(interleaved, known, replayed(life.stages, more.r)[1:]))
    return replace(life, cohort=life.cohort.joined(more), lives=lives.ended(life.least_hazard))


def _early_failures(life: Life) -> tuple[Array, Array, Array]:
    """The columns of `_leading`, over the stages of the low tail."""
    failed, parts = life.cohort.weights @ life.lives.failed, list[Array]()
    for stage in life.stages:
        start, end = np.interp(stage.times[[0, -1]], life.lives.times, failed)
        # The tail is over once many have failed; what never fails would go on for dozens of stages.
        if not parts or start < 0.5 or end - start > 0.01:
            parts.append(_leading(_early_points(stage, start < 0.01), stage.times[0]))
    rows = np.vstack(parts)
    return rows[:, 0], rows[:, 1:-1], rows[:, -1]


def _missed_diagnostics(life: Life, times: Array, logs: Array) -> list[Diagnostic]:
    """Samples that reach no early failure show no error either; the design points do."""
    after = np.searchsorted(life.lives.times[:-1], times)
    failed = (life.cohort.weights @ life.lives.failed)[after]
    if not (missed := (logs > np.log(10 * RAREST)) & (failed < 1e-3 * np.exp(logs))).any():
        return []
    return [
        Diagnostic(
            Code.EARLY_FAILURES_MISSED,
            f"The samples miss the early failures, so cdf may be far too low up to time "
            f"{times[missed].max():.3g}. Use tv.failure_probability there.",
        )
    ]


def _with_early_failures(life: Life, run: Run) -> Life:
    """With more samples wherever the low tail of the life lacks them, or is still rough."""
    problem, count = life.period.problem, sample_size(life.period.problem, run)
    times, r, logs = _early_failures(life)
    life = _enlarged(life, _covering(r, life.cohort.centres), count, run)
    for factor in (2, 4):
        errors = tabulated(life.lives, life.cohort.weights).errors(times)[0]
        rough = errors > max(2 * run.rtol, 0.04)
        if not rough.any() or problem.evaluations > run.max_evaluations / 2:
            break
        life = _enlarged(life, _covering(r[rough], r[:0]), factor * count, run)
    return replace(life, diagnostics=life.diagnostics + _missed_diagnostics(life, times, logs))


def _within(life: Life, k: int, times: Array) -> Array:
    """(samples, times): what share of the failures of the table's interval `k` has come by then."""
    (start, end), failed = life.lives.times[k : k + 2], life.lives.failed
    shares = np.tile((times - start) / (end - start), (len(failed), 1))
    if len(rows := np.flatnonzero(failed[:, k + 1] > failed[:, k])):
        own = next(stage.conditional for stage in life.stages if stage.times[-1] >= end)
        nodes = np.union1d(own.nodes[(own.nodes > start) & (own.nodes < end)], [start, *times, end])
        own = replace(own, nodes=nodes, from_zero=True)
        curve = own(life.cohort.r[rows], np.append(times, end), 0).curve
        curve = np.maximum.accumulate(curve.clip(0), axis=1)
        seen = curve[:, -1] > 0
        shares[rows[seen]] = curve[seen, :-1] / curve[seen, -1:]
    return shares


def _with_sudden_changes(life: Life) -> Life:
    """With more times on both sides of each step or corner, which no spline could follow."""
    for _ in range(_ROUNDS):
        times, failed, alive, hazard = life.lives
        which = np.flatnonzero(sudden_changes(life.lives, life.cohort.weights)[: len(times) - 1])
        which = which[times[which + 1] > 1.0002 * times[which]][:_MOST_SPLITS]
        if not len(which):
            break
        new = times[which, None] + np.outer(np.diff(times)[which], [0.25, 0.5, 0.75])
        shares = np.hstack([_within(life, int(k), own) for k, own in zip(which, new, strict=True)])
        at = np.repeat(which, 3)
        failed, alive = (
            np.insert(x, at + 1, x[:, at] + shares * (x[:, at + 1] - x[:, at]), axis=1)
            for x in (failed, alive)
        )
        life = replace(
            life, lives=Lives(np.insert(times, at + 1, new.ravel()), failed, alive, hazard)
        )
    return life


def detailed(life: Life, run: Run) -> Life:
    layout = life.period.problem.layout
    life = _with_early_failures(life, run) if layout.r_size else life
    return life if layout.stationary else _with_sudden_changes(life)
