"""Subset simulation (Au and Beck 2001), as many independent runs side by side.

A run writes pf as a product of conditional probabilities, P(g < b_1) P(g < b_2 | g < b_1) ..., with
falling thresholds b that each keep about a tenth of the states. Markov chains from the states that
are kept fill the next level. It needs no design point, so it also serves to explore.

The moves are adaptive conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub 2015). The
error comes from the scatter between runs, because the formula for one run ignores the correlation
between its levels and is too small. The runs share their thresholds: a run that chose its own
would be about 1% too high at every level.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tvreliab.calls.session import BudgetError
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import UPPER_LEVEL, Estimate, Run, Tally, interval_of, missed_target
from tvreliab.instant.stages import samples_after_next_stage
from tvreliab.numeric.arrays import BATCH_VALUES, SHORT_AXIS, Array, chunks
from tvreliab.numeric.fast import normals
from tvreliab.numeric.mixture import States, joined

# The customary sizes: 1,000 states in a level, of which a tenth start the next level's chains.
_CHAINS = 100
_CHAIN_LENGTH = 10
_STATES = _CHAINS * _CHAIN_LENGTH
_MOST_LEVELS = 45  # this reaches 1e-45, or beta = 14
_MOST_RUNS_AT_ONCE = 64  # more would gain no speed
_NEGLIGIBLE = 1e-5  # a combination is followed down to this share of what earlier ones have added

# The step of a move, from 0 (stay) to 1 (an independent draw), adapts towards an acceptance rate
# near the 0.44 that is best for a random walk in one dimension.
_FIRST_STEP = 0.6
_TARGET_ACCEPTANCE = 0.42
_STEP_SCATTER = 0.6  # in ln step. Mixed sizes serve both narrow and wide parts of a failure region.
_LARGEST_TYPICAL_STEP = 2.0  # most steps are then cut to one, and more would only delay its return

_SCALE_SAMPLES = 200  # for the spread of each mode, which need only be roughly right
_ONE_SIGMA_QUANTILES = (0.16, 0.84)

_LEAST_RUNS = 24  # their scatter then gives the standard error to about 15%
_FIRST_RUNS = 2  # these show what a run costs
_COST_MARGIN = 1.2  # a run may need more levels than the earlier ones did
_PATIENCE = 8  # runs without a failure, before giving up
_MOST_STATES = 6000  # for a fit; a chain's states repeat each other, so more would add little
_NOTED_STATES = 40  # of each run, for the shares of variables and modes; each costs an evaluation
_LEAST_EFFECTIVE_SHARE = 0.2  # of the runs. Less means that one run's cov is above 2.


class Exploration(NamedTuple):
    """Each run's estimate; and the failed states of all, whose weights sum to the runs' sum."""

    estimates: Array
    states: States
    weights: Array

    def thinned(self, rng: np.random.Generator) -> tuple[States, Array]:
        """A random part of the states and their weights, enough to fit or to judge a proposal."""
        most = min(_MOST_STATES, BATCH_VALUES // self.states.u.shape[1])
        rows = rng.permutation(np.flatnonzero(self.weights))[:most]
        return self.states.take(rows), self.weights[rows]


class _Failures(NamedTuple):
    """Failed points (N, size), the run that each belongs to, and the probability that it holds."""

    u: Array
    run_number: Array
    weights: Array


class _Chains:
    """The moves for one combination of loads. Points are (runs, states, size)."""

    def __init__(self, problem: Problem, t: float, on: Array, rng: np.random.Generator) -> None:
        self.problem = problem
        self.t = t
        self.on = on
        self.rng = rng
        self.typical_step = _FIRST_STEP
        self.mode_scales = self._mode_scales()

    def _mode_scales(self) -> Array:
        """The spread of each member of a series system, so that none hides behind its units."""
        if len(self.problem.layout.modes) == 1:
            return np.ones(1)
        u = self.rng.standard_normal((_SCALE_SAMPLES, self.problem.size))
        margins = np.nan_to_num(self.problem.margins(u, self.t, self.on))
        low, high = np.quantile(margins, _ONE_SIGMA_QUANTILES, axis=0, method="nearest")
        return np.where((high > low) & np.isfinite(high - low), high - low, 1.0)

    def margin(self, u: Array) -> Array:
        """(runs, states): the least of the scaled margins. NaN is failure."""
        margins = self.problem.margins(u.reshape(-1, self.problem.size), self.t, self.on)
        margins = margins / self.mode_scales
        few = len(self.mode_scales) <= SHORT_AXIS
        g = reduce(np.minimum, margins.T) if few else margins.min(axis=1)
        return np.where(np.isnan(g), -np.inf, g).reshape(u.shape[:-1])

    def _weight(self, u: Array) -> Array:
        return self.problem.weight(u.reshape(-1, self.problem.size)).reshape(u.shape[:-1])

    def first_level(self, runs: int) -> tuple[Array, Array]:
        """Independent points, and the probability (runs,) that they stand for.

        With data they are resampled systematically by their weights, to follow the exact posterior.
        """
        u = normals(self.rng, (runs, _STATES, self.problem.size))
        if self.problem.update is None:
            return u, np.ones(runs)
        weights = self._weight(u)
        levels = (np.arange(_STATES) + self.rng.random((runs, 1))) / _STATES
        chosen = [
            np.searchsorted(cumulative[:-1], cumulative[-1] * of_run)
            for cumulative, of_run in zip(np.cumsum(weights, axis=1), levels, strict=True)
        ]
        return u[np.arange(runs)[:, None], chosen], weights.mean(axis=1)

    def grown(self, u: Array, g: Array, threshold: float) -> tuple[Array, Array]:
        """A level's points and margins, from chains that start at `u` and stay below `threshold`.

        The move to sqrt(1 - step^2) u + step z keeps the standard normal distribution. So it is
        taken whenever it stays below, subject to Metropolis's rule for a posterior's weight.
        """
        rng = self.rng
        points, margins = [u], [g]
        weight = self._weight(u)
        for _ in range(_CHAIN_LENGTH - 1):
            scatter = np.exp(_STEP_SCATTER * rng.standard_normal(g.shape))
            step = np.minimum(self.typical_step * scatter, 1.0)
            trial = np.sqrt(1 - step**2)[..., None] * u + step[..., None] * normals(rng, u.shape)
            trial_g = self.margin(trial)
            taken = trial_g < threshold
            if self.problem.update is not None:
                trial_weight = np.zeros_like(weight)
                trial_weight[taken] = self.problem.weight(trial[taken])
                taken = trial_weight > weight * rng.random(weight.shape)
                weight = np.where(taken, trial_weight, weight)
            u = np.where(taken[..., None], trial, u)
            g = np.where(taken, trial_g, g)
            points.append(u)
            margins.append(g)
            adjustment = np.exp(0.5 * (taken.mean() - _TARGET_ACCEPTANCE))
            self.typical_step = min(self.typical_step * adjustment, _LARGEST_TYPICAL_STEP)
        return np.concatenate(points, axis=1), np.concatenate(margins, axis=1)


def _failures(
    problem: Problem, t: float, on: Array, runs: int, run: Run, floor: float
) -> _Failures:
    """The last level's failures, for one combination. It stops below the probability `floor`."""
    chains = _Chains(problem, t, on, run.rng)
    u, probability = chains.first_level(runs)
    g = chains.margin(u)
    run_number = np.arange(runs)
    for _ in range(_MOST_LEVELS):
        kept = g.size // _CHAIN_LENGTH
        threshold = np.partition(g.ravel(), kept)[kept]
        below = (g < threshold).sum(axis=1)
        out_of_budget = run.spent(problem) > run.max_evaluations
        if threshold <= 0 or not below.any() or out_of_budget or probability.max() < floor:
            break
        # A run with no state below the threshold ends with the estimate zero. The others spread
        # their chains evenly over the ranks of the states that they have.
        alive = np.flatnonzero(below)
        positions = np.arange(_CHAINS) + run.rng.random((len(alive), 1))
        ranks = (positions * below[alive, None] / _CHAINS).astype(int)
        starts = alive[:, None], np.take_along_axis(np.argsort(g[alive], axis=1), ranks, axis=1)
        run_number = run_number[alive]
        probability = probability[alive] * below[alive] / _STATES
        u, g = chains.grown(u[starts], g[starts], threshold)
    rows, states = np.nonzero(g <= 0)
    return _Failures(u[rows, states], run_number[rows], probability[rows] / _STATES)


def _runs_at_once(problem: Problem) -> int:
    """At least two, so that they can share thresholds, and as many as two usual batches hold."""
    fitting = 2 * BATCH_VALUES // (_STATES * max(problem.size, 1))
    return max(2, min(_MOST_RUNS_AT_ONCE, fitting))


def explore(problem: Problem, t: float, combinations: Array, runs: int, run: Run) -> Exploration:
    """`runs` independent estimates, each summed over the `combinations` of loads."""
    estimates = np.zeros(runs)
    all_states, all_weights = [], []
    for on in combinations:
        chance = problem.rates(np.zeros((1, problem.size)), t).chance(on[None])[0]
        # A rate that varies may make the combination far likelier than it is at the medians.
        largest_chance = 1.0 if problem.layout.rate_sources else chance
        floor = _NEGLIGIBLE * estimates.mean() / largest_chance
        if floor > 1:
            continue
        for part in chunks(runs, _runs_at_once(problem)):
            u, run_number, weights = _failures(problem, t, on, part.stop - part.start, run, floor)
            states = States(u, np.tile(on, (len(u), 1)), np.zeros(len(u), dtype=int))
            weights = weights * problem.rates(u, t).chance(states.on)
            estimates += np.bincount(run_number + part.start, weights, runs)
            all_states.append(states)
            all_weights.append(weights)
    return Exploration(estimates, joined(all_states), np.concatenate(all_weights))


def _note_runs(tally: Tally, problem: Problem, t: float, runs: Exploration, run: Run) -> None:
    """Add each run's estimate as one sample, and note a random few of the failed states."""
    tally.add(runs.estimates)
    rows = run.rng.permutation(len(runs.weights))[: _NOTED_STATES * len(runs.estimates)]
    u, on, _ = runs.states.take(rows)
    stands_for = len(runs.weights) / max(len(rows), 1)
    tally.note_states(u, on, problem.margins(u, t, on), runs.weights[rows] * stands_for)


def _repeated(problem: Problem, t: float, combinations: Array, run: Run) -> Tally:
    """Runs in stages, until their mean meets `run.rtol` or the budget is spent.

    `stages.sample_until` does not serve here. Its samples are cheap, so it draws at least 16 and
    may overrun the budget by as many. A run costs thousands of evaluations, watches the budget
    itself, and is biased low if it is cut short, so none is begun that may not be finished.
    """
    tally = Tally()
    planned = _LEAST_RUNS
    spent_before = run.spent(problem)
    while tally.count < planned:
        affordable = _FIRST_RUNS
        if tally.count:
            cost = _COST_MARGIN * ((run.spent(problem) - spent_before) / tally.count)
            left = run.max_evaluations - run.spent(problem)
            out_of_patience = not tally.total and tally.count >= _PATIENCE
            if left < cost or out_of_patience:
                break
            affordable = int(left / cost)
        count = min(planned - tally.count, affordable, _runs_at_once(problem))
        try:
            with run.sampling():
                runs = explore(problem, t, combinations, count, run)
        except BudgetError:
            if tally.count:
                break
            raise
        _note_runs(tally, problem, t, runs, run)
        shortfall = (tally.std_error / (run.rtol * tally.mean)) ** 2 if tally.total else 1.0
        if tally.count >= planned:
            planned = int(np.ceil(samples_after_next_stage(tally.count, shortfall)))
        run.progress(min(1 / max(shortfall, 1.0), tally.count / planned))
    return tally


def subset(problem: Problem, t: float, combinations: Array, run: Run) -> Estimate | None:
    """The mean of repeated runs, with Student's interval. None if no run reaches failure."""
    tally = _repeated(problem, t, combinations, run)
    if not tally.total:
        return None
    result = tally.estimate("subset", run)
    quantile = float(stdtrit(tally.count - 1, UPPER_LEVEL))
    result.interval = interval_of(result.value, tally.std_error, quantile)
    result.diagnostics = []  # the tally's are for single samples, of which it expects hundreds
    if tally.std_error > run.rtol * tally.mean:
        result.diagnostics.append(missed_target(tally.std_error / tally.mean, run))
    elif tally.count < _LEAST_RUNS:
        message = (
            f"The budget allowed only {tally.count} runs of subset simulation, too few to trust "
            "their standard error. Raise max_evaluations."
        )
        result.diagnostics.append(Diagnostic(Code.FEW_SAMPLES, message, "the number of runs"))
    if tally.effective < _LEAST_EFFECTIVE_SHARE * tally.count:
        message = (
            "The runs of subset simulation differ widely, so the estimate may be low and its "
            "standard error too small."
        )
        result.diagnostics.append(Diagnostic(Code.FEW_SAMPLES, message))
    return result
