"""Sykora's bounds for stationary jump processes, and whether their premise holds.

The upper bound (equation 4.34 of his thesis) is P(t1) plus the mean number of renewals that end in
a failed state. The lower bound (4.49) is the failure probability if every pulse were a spike, which
ends at once; path sampling computes it.

The premise of both is that a load never helps: a pulse that ends cannot cause failure, and taking
the other loads away cannot either. Each is tested here on samples of the bound's own failures.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.clocks import Clocks
from tvreliab.crossing.inner import EXAMINED_BRANCHES
from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant.adaptive import adapt, seed_at
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.points import Point
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Mixture, States, broad, scaled
from tvreliab.period.search import SearchedPeriod

# The weight in the proposal of the regions that exploration found, beside 1 for the design points.
_EXPLORED_WEIGHT = 0.15
# A sample costs one evaluation of g, so a round of the fit and the first stage can both be large.
_FIT_SAMPLES = 4000
_LEAST_SAMPLES = 4000
# The proposal lies at the design points, so if this many samples are all safe, more will be too.
_MOST_SAMPLES_WITHOUT_FAILURE = 200_000
_NUMBERS_AT_ONCE = 2**20  # 8 MB for a batch's u, or for its densities under the components

# The premise of the lower bound is tested at so many leading design points. The samples at each
# give a share to about 0.01.
_TESTED_BRANCHES = 16
_TEST_SAMPLES = 2000

_MISSED = "missed"  # the key of that sum in a `Tally`


class Renewals(NamedTuple):
    """Equation 4.34 as sampled; `missed` is the mean number of crossings that it leaves out."""

    tally: Tally
    missed: float
    diagnostics: list[Diagnostic]


class _Entries(NamedTuple):
    """How often the period enters each of N states, per unit of that state's probability."""

    counted: Array  # (N,): once for the start, plus the renewals
    pulse_endings: Array  # (N, clocks): the bound leaves these out


def renewals(period: SearchedPeriod, run: Run) -> Renewals:
    """Count the failed states at the start and after each renewal, whatever came before.

    For a period of length T, this samples the expectation over one instant's state of

        1{failed} * (1 + T * the rate of renewals into that state).

    The ends of pulses that lead from a safe state to a failed one are summed apart, as `missed`.
    """
    problem, t = period.problem, period.start
    clocks = Clocks.of(period, fixed=0, counted=True)

    def failed(states: States) -> Array:
        """The probability of each state's combination times its weight, or zero if it is safe."""
        chance = problem.rates(states.u, t).chance(states.on) * problem.weight(states.u)
        is_failed = ~(problem.g(states.u, t, states.on) > 0)
        return np.asarray(is_failed * chance)

    def integrand(states: States) -> Array:
        return np.asarray(failed(states) * _entries(period, clocks, states).counted)

    proposal = _proposal(period, integrand, run)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        values = failed(states)
        failures = states.take(values > 0)
        values = values[values > 0] * proposal.weights(failures)
        u, on = failures.u, failures.on
        entries = _entries(period, clocks, failures)
        tally.add(values * entries.counted, count)
        # The bound is not split by limit state, so all failures are noted under a single one.
        tally.note_states(u, on, np.zeros((len(u), 1)), values * entries.counted)
        for k in np.flatnonzero(entries.pulse_endings.any(axis=0)):
            fresh_u = rng.standard_normal(u.shape)
            u_before, on_before = clocks.before(
                np.full(len(u), k), u, on, fresh_u, fresh_on=np.ones_like(on)
            )
            was_safe = problem.g(u_before, t, on_before) > 0
            tally.note(_MISSED, values @ (entries.pulse_endings[:, k] * was_safe))

    tally = sample_until(
        batch,
        problem,
        run,
        least=_LEAST_SAMPLES,
        most=_NUMBERS_AT_ONCE // max(problem.size, len(proposal.components)),
        patience=_MOST_SAMPLES_WITHOUT_FAILURE,
    )
    diagnostics = tally.diagnostics(run) if tally.total else []
    return Renewals(tally, tally.sums.get(_MISSED, 0.0) / tally.count, diagnostics)


def _entries(period: SearchedPeriod, clocks: Clocks, states: States) -> _Entries:
    """The mean numbers of jumps into the states, split by whether a jump is the end of a pulse."""
    rates = period.problem.rates(states.u, period.start)
    jumps = period.span * clocks.arrivals(rates, states.on)
    is_ending = np.zeros(jumps.shape, dtype=bool)
    for k, clock in enumerate(clocks.each):
        is_ending[:, k] = clock.ended_a_pulse(states.on[:, clock.switches])
    counted = 1 + np.where(is_ending, 0.0, jumps).sum(axis=1)
    return _Entries(counted, pulse_endings=np.where(is_ending, jumps, 0.0))


def _proposal(period: SearchedPeriod, integrand: Callable[[States], Array], run: Run) -> Mixture:
    """A mixture over u and the combinations, seeded at the design points and fitted."""
    problem = period.problem
    log_shares = period.exposure.log_upper
    weights = np.exp(log_shares - log_shares.max())
    at_branches = [
        seed_at(branch, weights[rank], curved=rank < EXAMINED_BRANCHES)
        for rank, branch in enumerate(period.branches)
    ]
    explored = [component.widened() for component in period.design_points.explored]
    seeds = scaled(at_branches, 1.0) + scaled(explored, _EXPLORED_WEIGHT)
    on_chances = problem.rates(np.zeros((1, problem.size)), period.start).explored()
    wide = broad(problem.size, abs(period.branches[0].beta), on_chances)
    return adapt(integrand, seeds, wide, run.rng, count=_FIT_SAMPLES)


def helped(actual: Problem, spiked: SearchedPeriod) -> float:
    """The share of the spikes' failures that the other loads, as they really are, would prevent.

    `spiked` is the period of the model whose pulses are spikes, and `actual` the model as declared.
    The shares at the leading design points are averaged by those points' estimated parts of pf.
    """
    rng = np.random.default_rng(0)
    branches = spiked.branches[:_TESTED_BRANCHES]
    shares = [_share_prevented(actual, spiked.problem, branch, rng) for branch in branches]
    log_weights = spiked.exposure.log_estimate[:_TESTED_BRANCHES]
    return float(np.average(shares, weights=np.exp(log_weights - log_weights.max())))


def _share_prevented(
    actual: Problem, spiked: Problem, branch: Point, rng: np.random.Generator
) -> float:
    """Of failures near one design point, the share that is safe with the absent loads put back."""
    # Beyond a plane, the depth of a failure is nearly exponential, with the mean 1 / beta.
    noise = rng.standard_normal((_TEST_SAMPLES, spiked.size))
    depth = rng.standard_exponential(_TEST_SAMPLES) / max(branch.beta, 1.0)
    u = branch.u + noise + (depth - noise @ branch.alpha)[:, None] * branch.alpha

    actual_on = actual.rates(u, branch.t).draw(rng)
    on = np.tile(branch.on, (_TEST_SAMPLES, 1))
    for load, spike in zip(actual.layout.processes, spiked.layout.processes, strict=True):
        if spike.has_spikes and not branch.on[spike.switches].any():
            # A load with no pulse slots is always on in the actual model.
            on[:, spike.switches] = actual_on[:, load.switches] if load.pulse_slots else True

    fails_alone = ~(spiked.g(u, branch.t, branch.on) > 0)
    safe_with_others = spiked.g(u, branch.t, on) > 0
    return float(safe_with_others[fails_alone].sum() / max(int(fails_alone.sum()), 1))
