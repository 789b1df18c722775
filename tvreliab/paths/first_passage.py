"""The probability of failing at least once, from whole histories.

With M the number of failed check points of a history, Pf = E[sum over them of 1 / M]. Sampling a
failed check point first, and its history afterwards, estimates that without bias, and with a
variance that does not grow as Pf falls.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array, norm, ratio
from tvreliab.numeric.mixture import Mixture
from tvreliab.paths.anchors import Slots, seeds
from tvreliab.paths.estimator import Estimator
from tvreliab.paths.grid import (
    AUTO_POINTS,
    STRIDES,
    allowed_loss,
    first_plan,
    obstacle,
    points_in,
    refuse_long,
    with_grid_error,
)
from tvreliab.paths.histories import TOO_LONG
from tvreliab.paths.plain import plain
from tvreliab.paths.thinning import ANCHOR_POINTS, Pilot, Thinning
from tvreliab.period.search import SearchedPeriod

_QUICK_POINTS = 3000
_HISTORIES = 400  # the fewest that a standard error may rest on


class Prepared(NamedTuple):
    estimator: Estimator
    proposal: Mixture
    pilot: Pilot | None


def _fitted(estimator: Estimator, rng: np.random.Generator) -> Prepared:
    period = estimator.period
    start, curve, wide = seeds(period, estimator.slots)
    points = points_in(estimator.slots.plan, period.branches[0].u)
    # A service history or a discount decides a value in ways that no anchor foretells.
    guessable = points > 1.5 * ANCHOR_POINTS and period.window is None and not period.discount
    pilot = Pilot(estimator, rng) if guessable else None
    count = (400 if points > 1500 and not pilot else 1000) + 20 * min(len(start), 100)
    integrand = pilot or partial(estimator.integrand, rng=rng)
    proposal = adapt(
        integrand, curve, wide, rng, count=count, start=start, seeded=period.curve_share
    )
    return Prepared(estimator, proposal, pilot)


def _losses(estimator: Estimator, proposal: Mixture, run: Run) -> tuple[Array, Array]:
    """The share of Pf that each coarser grid would miss, and its error, from a few histories."""
    period, rng = estimator.period, run.rng
    left = np.inf if run.costly else run.max_evaluations - period.problem.evaluations
    wanted = int(
        np.clip(0.15 * left / points_in(estimator.slots.plan, period.branches[0].u), 20, 150)
    )
    parts, hits, count = [], 0, 2 * wanted + 20
    while hits < wanted and count < 200_000:
        states = proposal.draw(count, rng)
        samples = estimator(states, rng)
        weights = proposal.weights(states.take(samples.hits))
        values = samples.values * weights
        parts.append(np.column_stack([values, samples.lost * weights[:, None]]))
        hits += len(values)
        count = int(np.clip(1.3 * (wanted - hits) * count / max(len(values), 1), 30, 2 * count))
    values, lost = np.hsplit(np.vstack(parts), [1])
    values, lost = ratio(values, values.sum()), ratio(lost, values.sum())
    mean = lost.sum(axis=0)
    return mean, norm((lost - values * mean).T)


def prepared(period: SearchedPeriod, run: Run) -> Prepared:
    """Fit the proposal, and refine the grid until halving it changes little."""
    plan = first_plan(period, run.rtol)
    u = period.branches[0].u
    refuse_long(plan, u, "Use method='outcrossing', or a shorter period.")
    estimator, proposal, _ = first = _fitted(Estimator(period, Slots.of(plan, period)), run.rng)
    if not plan.moving:
        return first
    intervals, smooth = plan.intervals, bool(period.problem.layout.smooth)
    if not smooth:
        # A dip of g at a random time can slip through a coarse grid, so start from a fine one.
        finest = intervals * int(STRIDES[-1])
        fine = replace(estimator.on_grid(finest), strides=len(STRIDES))
        harmless = _losses(fine, proposal, run)[0] < 0.1 * run.rtol
        intervals = finest // int(STRIDES[harmless].max(initial=1))
    while (smooth or intervals > plan.intervals) and points_in(
        replace(plan, intervals=2 * intervals), u
    ) < max(AUTO_POINTS, 4 * plan.intervals):
        (lost,), (error,) = _losses(estimator.on_grid(intervals), proposal, run)
        # A smooth process's grid follows from theory, so noise alone must not double it.
        if lost - smooth * min(1.5 * error, 0.5 * lost) < allowed_loss(
            period.problem.layout, run.rtol
        ):
            break
        intervals *= 2
    return _fitted(estimator.on_grid(intervals), run.rng) if intervals > plan.intervals else first


def _batch(
    estimator: Estimator,
    proposal: Mixture,
    thinning: Thinning | None,
    count: int,
    tally: Tally,
    rng: np.random.Generator,
) -> None:
    states = proposal.draw(count, rng)
    failures = estimator.failures(states, rng)
    states = states.take(failures.hits)
    weights = proposal.weights(states)
    guesses, chances = np.zeros(len(weights)), np.ones(len(weights))
    if thinning is not None:
        guesses, chances = thinning(estimator.period, failures, weights)
    built = rng.random(len(chances)) < chances
    samples, scale = estimator.completed(failures.take(built), rng), (weights / chances)[built]
    tally.note("lost", scale @ samples.lost[:, 0])
    tally.note("skipped", scale @ samples.skipped)
    found, failure_times = np.zeros(len(weights)), failures.anchors.t.copy()
    found[built] = scale * samples.extrapolated
    failure_times[built] = samples.failure_times
    guesses = guesses * weights * (1 - built / chances)
    tally.add(found + guesses, count)
    tally.signed = False  # a correction cancels no more than its own guess's error
    tally.note_states(states.u, states.on, failures.margins, found + guesses)
    # A guess knows of no earlier failure, so it counts from the time of its anchor.
    times, plan = estimator.period.curve_times, estimator.slots.plan
    at_anchor = plan.step_of(times, failures.anchors.t), guesses
    tally.note_failures(len(times), plan.step_of(times, failure_times), found, at_anchor)


def path_sampling(period: SearchedPeriod, run: Run) -> Estimate:
    estimator, proposal, pilot = prepared(period, run)
    points = points_in(estimator.slots.plan, period.branches[0].u) + 100
    thinning = pilot.thinning(proposal, points) if pilot else None
    share = thinning.share if thinning else 1.0
    most = int(np.clip(min(4e6 / points / share, 2**21 / max(period.problem.size, 1)), 64, 8000))
    target = replace(run, rtol=run.rtol * (0.96 if estimator.slots.plan.moving else 1.0))
    batch, least = (
        partial(_batch, estimator, proposal, thinning),
        max(1500, int(_HISTORIES / share)),
    )
    tally = sample_until(batch, period.problem, target, least=least, most=most, patience=50_000)
    if not tally.total:
        return replace(plain(period, estimator.slots.plan, run, 2e7), method="path-sampling")
    result = replace(tally.estimate("path-sampling", run), sampler=(estimator.slots, proposal))
    result.account = tally.account(period.curve_times)
    if tally.sums["skipped"] > 1e-3 * tally.mean * tally.count:
        result.diagnostics.append(TOO_LONG)
    return with_grid_error(result, tally, period, run)


def quick_estimate(period: SearchedPeriod) -> Tally | None:
    """A rough, repeatable estimate by which to judge a formula, where histories are short."""
    plan, rng = first_plan(period, 0.05), np.random.default_rng(0)
    if (points := points_in(plan, period.branches[0].u)) > _QUICK_POINTS or obstacle(plan):
        return None
    estimator, proposal, pilot = _fitted(Estimator(period, Slots.of(plan, period)), rng)
    thinning, tally = pilot.thinning(proposal, points + 100) if pilot else None, Tally()
    count = min(2500 if thinning else 1500, 2**21 // max(period.problem.size, 1))
    _batch(estimator, proposal, thinning, count, tally, rng)
    return tally if tally.effective > 30 else None


def monte_carlo(period: SearchedPeriod, run: Run) -> Estimate:
    """Plain simulation of histories. The design points decide nothing but the time grid."""
    plan = first_plan(period, run.rtol)
    refuse_long(plan, period.branches[0].u, "Use method='outcrossing', or a shorter period.")
    if "t" in period.problem.layout.g_sources:
        plan = prepared(period, replace(run, rng=np.random.default_rng(0)))[0].slots.plan
    return plain(period, plan, run, 5e7)
