"""The probability of failing at least once in a period, by path sampling.

With M the number of failed check points of a history, pf = E[sum over them of 1 / M]
(`estimator.py`). A run has three stages.

1. A proposal for the anchors is seeded at the design points (`seeds.py`), and fitted to a pilot.
2. Where g moves between jumps, the grid is refined until halving it loses little.
3. Batches of samples are drawn until rtol is met. Where histories are long, only some of them are
   built (`thinning.py`).

Only the samples of the last stage enter the estimate, so the fitting causes no bias.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import BATCH_VALUES, Array, norm, ratio
from tvreliab.numeric.mixture import Mixture
from tvreliab.paths.anchors import TimeBins
from tvreliab.paths.counting import LOST, STRIDES
from tvreliab.paths.estimator import Estimator
from tvreliab.paths.grid import (
    ANCHOR_POINTS,
    AUTO_POINTS,
    OVERHEAD_POINTS,
    allowed_loss,
    first_plan,
    largest_batch,
    obstacle,
    refuse_long,
    typical_points,
    with_grid_error,
)
from tvreliab.paths.histories import HARMLESS_SKIPPED, SKIPPED, TOO_LONG
from tvreliab.paths.plain import plain
from tvreliab.paths.plan import Plan
from tvreliab.paths.seeds import period_seeds
from tvreliab.paths.thinning import Pilot, Thinning
from tvreliab.period.search import SearchedPeriod

# Fitting the proposal. A round has enough samples to move a few components, and more for each
# further seed. It has fewer where every one of them needs a long history.
_WORTH_GUESSING = 1.5 * ANCHOR_POINTS  # check points; a shorter history saves too little
_LONG_HISTORY = 1500  # check points
_ROUND, _ROUND_OF_LONG_HISTORIES = 1000, 400
_ROUND_PER_SEED, _MOST_SEEDS_COUNTED = 20, 100

# Measuring what a coarser grid loses. That share needs only one digit, and so few histories.
_BUDGET_FOR_LOSSES = 0.15  # of the evaluations that are left, for each measurement
_LEAST_FOR_LOSSES, _MOST_FOR_LOSSES = 20, 150  # histories
_OVERDRAW = 1.3  # on the anchors that seem needed, so that one more draw is usually the last
_LEAST_DRAW, _MOST_DRAW = 30, 200_000  # anchors; at the latter, failure is taken as out of reach

# Refining the grid.
_HARMLESS_LOSS = 0.1  # of rtol
_ALWAYS_REFINABLE = 4  # histories may grow to so many times the first grid, even past AUTO_POINTS
# A smooth process's grid follows from theory, so noise alone must not double it. Its measured loss
# is lowered by so many standard errors, but by no more than this share of itself.
_NOISE_ALLOWANCE, _MOST_NOISE_SHARE = 1.5, 0.5

# Sampling.
_LEAST_SAMPLES = 1500  # a first stage that is large enough to plan the next from
_LEAST_HISTORIES = 400  # the fewest that a standard error may rest on
_RTOL_BESIDE_A_GRID = 0.96  # leaves 0.28 rtol for the grid's error, as the two add in quadrature
_PATIENCE = 50_000  # anchors without a failure, after which plain simulation gives a bound instead
# The check points after which plain simulation gives up, if none has failed. More would lower the
# bound on pf in proportion, and take as much longer.
_FALLBACK_PATIENCE, _MONTE_CARLO_PATIENCE = 2e7, 5e7

# The quick estimate is a check that nobody asked for, so it must cost little beside the formula.
_QUICK_RTOL = 0.05  # sets its grid
_QUICK_POINTS = 3000  # the longest history
_QUICK_SAMPLES, _QUICK_THINNED_SAMPLES = 1500, 2500
_QUICK_LEAST_EFFECTIVE = 30  # failures, which give an error of about a fifth


class Prepared(NamedTuple):
    """All that sampling needs. There is a `pilot` if guessing values can spare histories."""

    estimator: Estimator
    proposal: Mixture
    pilot: Pilot | None

    @property
    def sample_cost(self) -> float:
        """Of a sample whose history is built, in check points."""
        return typical_points(self.estimator.plan, self.estimator.period) + OVERHEAD_POINTS

    def thinning(self) -> Thinning | None:
        return None if self.pilot is None else self.pilot.thinning(self.proposal, self.sample_cost)


def _fitted(estimator: Estimator, rng: np.random.Generator) -> Prepared:
    """Seed the proposal, and fit it to pilot samples by the cross-entropy method."""
    period = estimator.period
    seeds = period_seeds(period, estimator.bins)
    points = typical_points(estimator.plan, period)
    # A service history or a discount decides a value in ways that no anchor foretells.
    guessable = points > _WORTH_GUESSING and period.window is None and not period.discount
    pilot = Pilot(estimator, rng) if guessable else None

    count = _ROUND_OF_LONG_HISTORIES if points > _LONG_HISTORY and pilot is None else _ROUND
    count += _ROUND_PER_SEED * min(len(seeds.for_total), _MOST_SEEDS_COUNTED)
    proposal = adapt(
        pilot or partial(estimator.integrand, rng=rng),
        seeds.for_curve,
        seeds.broad,
        rng,
        count=count,
        start=seeds.for_total,
        seeded=period.curve_share,
    )
    return Prepared(estimator, proposal, pilot)


def _losses(estimator: Estimator, proposal: Mixture, run: Run) -> tuple[Array, Array]:
    """(strides,) each: the share of pf that each coarser grid would miss, and its standard error.

    The share is the ratio sum(lost) / sum(values) over a few histories.
    """
    period = estimator.period
    budget_left = np.inf if run.costly else run.max_evaluations - period.problem.evaluations
    affordable = _BUDGET_FOR_LOSSES * budget_left / typical_points(estimator.plan, period)
    wanted = int(np.clip(affordable, _LEAST_FOR_LOSSES, _MOST_FOR_LOSSES))

    batches_of_values, batches_of_lost = [], []
    built = 0
    count = 2 * wanted + _LEAST_FOR_LOSSES  # about half of the anchors near a design point fail
    while built < wanted and count < _MOST_DRAW:
        states = proposal.draw(count, run.rng)
        samples = estimator(states, run.rng)
        weights = proposal.weights(states.take(samples.hits))
        batches_of_values.append(samples.values * weights)
        batches_of_lost.append(samples.lost * weights[:, None])
        built += len(weights)
        needed = _OVERDRAW * (wanted - built) * count / max(len(weights), 1)
        count = int(np.clip(needed, _LEAST_DRAW, 2 * count))

    values = np.concatenate(batches_of_values)[:, None]
    total = values.sum()
    lost = ratio(np.vstack(batches_of_lost), total)
    lost_share = lost.sum(axis=0)
    residuals = lost - ratio(values, total) * lost_share
    return lost_share, norm(residuals.T)


def _coarsest_harmless_grid(first: Prepared, run: Run) -> int:
    """Its number of steps, for a model without a smooth process.

    A dip of g at a random time can slip through a coarse grid and through its half alike. So the
    histories are built on a very fine grid, and each coarser one is compared with that.
    """
    finest = first.estimator.plan.intervals * int(STRIDES[-1])
    on_finest = replace(first.estimator.on_grid(finest), strides=len(STRIDES))
    lost, _ = _losses(on_finest, first.proposal, run)
    harmless = STRIDES[lost < _HARMLESS_LOSS * run.rtol]
    return finest // int(harmless.max(initial=1))


def _refined_intervals(first: Prepared, run: Run) -> int:
    """The number of steps of a grid whose halving loses little, or of the finest affordable."""
    period, plan = first.estimator.period, first.estimator.plan
    layout = period.problem.layout
    intervals = plan.intervals
    if not layout.smooth:
        intervals = _coarsest_harmless_grid(first, run)
        if intervals == plan.intervals:
            return intervals

    most_points = max(AUTO_POINTS, _ALWAYS_REFINABLE * plan.intervals)
    while typical_points(replace(plan, intervals=2 * intervals), period) < most_points:
        (lost,), (error,) = _losses(first.estimator.on_grid(intervals), first.proposal, run)
        if layout.smooth:
            lost -= min(_NOISE_ALLOWANCE * error, _MOST_NOISE_SHARE * lost)
        if lost < allowed_loss(layout, run.rtol):
            break
        intervals *= 2
    return intervals


def _affordable_plan(period: SearchedPeriod, rtol: float) -> Plan:
    plan = first_plan(period, rtol)
    refuse_long(plan, period.branches[0].u, "Use method='outcrossing', or a shorter period.")
    return plan


def prepared(period: SearchedPeriod, run: Run) -> Prepared:
    """Fit the proposal and refine the grid. A finer grid changes M, and so needs a second fit."""
    plan = _affordable_plan(period, run.rtol)
    first = _fitted(Estimator(period, TimeBins.of(plan, period)), run.rng)
    if not plan.moving:
        return first
    intervals = _refined_intervals(first, run)
    if intervals == plan.intervals:
        return first
    return _fitted(first.estimator.on_grid(intervals), run.rng)


def _batch(
    estimator: Estimator,
    proposal: Mixture,
    thinning: Thinning | None,
    count: int,
    tally: Tally,
    rng: np.random.Generator,
) -> None:
    """Add `count` samples to `tally`.

    With the proposal's weight w, a failed anchor adds w (B V / p + G (1 - B / p)). V is its value
    and G the guess of that. B is one if its history is built, which has the chance p. Without
    thinning, G = 0 and p = 1.
    """
    states = proposal.draw(count, rng)
    failures = estimator.failures(states, rng)
    states = states.take(failures.hits)
    weights = proposal.weights(states)

    guesses, chances = np.zeros(len(weights)), np.ones(len(weights))
    if thinning is not None:
        guesses, chances = thinning(estimator.period, failures, weights)
    built = rng.random(len(chances)) < chances
    samples = estimator.completed(failures.take(built), rng)
    built_weights = (weights / chances)[built]

    from_histories = np.zeros(len(weights))
    from_histories[built] = built_weights * samples.extrapolated
    from_guesses = guesses * weights * np.where(built, 1 - 1 / chances, 1.0)
    values = from_histories + from_guesses

    tally.note(LOST, built_weights @ samples.lost[:, 0])
    tally.note(SKIPPED, built_weights @ samples.skipped)
    tally.add(values, count)
    tally.signed = False  # a correction cancels no more than its own guess's error
    tally.note_states(states.u, states.on, failures.margins, values)

    # On the curve, a history counts from its first failure. A guess knows of no earlier failure, so
    # it counts from the time of its anchor. The guesses have the mean zero at every time.
    times, plan = estimator.period.curve_times, estimator.plan
    failure_times = failures.anchors.t.copy()
    failure_times[built] = samples.failure_times
    at_anchors = plan.step_of(times, failures.anchors.t), from_guesses
    tally.note_failures(len(times), plan.step_of(times, failure_times), from_histories, at_anchors)


def path_sampling(period: SearchedPeriod, run: Run) -> Estimate:
    """The probability of first passage within `period`, with its curve, to the run's rtol."""
    ready = prepared(period, run)
    estimator, proposal = ready.estimator, ready.proposal
    thinning = ready.thinning()
    built_share = 1.0 if thinning is None else thinning.built_share
    rtol = run.rtol * _RTOL_BESIDE_A_GRID if estimator.plan.moving else run.rtol
    tally = sample_until(
        partial(_batch, estimator, proposal, thinning),
        period.problem,
        replace(run, rtol=rtol),
        least=max(_LEAST_SAMPLES, int(_LEAST_HISTORIES / built_share)),
        most=largest_batch(ready.sample_cost, period.problem.size, built_share),
        patience=_PATIENCE,
    )
    if not tally.total:
        # Weighted samples that are all zero bound nothing. Plain ones do.
        bounded = plain(period, estimator.plan, run, _FALLBACK_PATIENCE)
        return replace(bounded, method="path-sampling")

    result = replace(tally.estimate("path-sampling", run), sampler=(estimator.bins, proposal))
    result.account = tally.account(period.curve_times)
    if tally.sums[SKIPPED] > HARMLESS_SKIPPED * tally.mean * tally.count:
        result.diagnostics.append(TOO_LONG)
    return with_grid_error(result, tally, period, run)


def quick_estimate(period: SearchedPeriod) -> Tally | None:
    """A rough, repeatable estimate by which to judge a formula; None if none can be had cheaply."""
    plan = first_plan(period, _QUICK_RTOL)
    if typical_points(plan, period) > _QUICK_POINTS or obstacle(plan):
        return None
    rng = np.random.default_rng(0)
    ready = _fitted(Estimator(period, TimeBins.of(plan, period)), rng)
    thinning = ready.thinning()
    count = _QUICK_SAMPLES if thinning is None else _QUICK_THINNED_SAMPLES
    count = min(count, BATCH_VALUES // max(period.problem.size, 1))
    tally = Tally()
    _batch(ready.estimator, ready.proposal, thinning, count, tally, rng)
    return tally if tally.effective > _QUICK_LEAST_EFFECTIVE else None


def monte_carlo(period: SearchedPeriod, run: Run) -> Estimate:
    """Plain simulation of histories. The design points decide nothing but the time grid."""
    plan = _affordable_plan(period, run.rtol)
    if "t" in period.problem.layout.g_sources:
        plan = prepared(period, replace(run, rng=np.random.default_rng(0))).estimator.plan
    return plain(period, plan, run, _MONTE_CARLO_PATIENCE)
