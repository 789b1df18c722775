"""Sykora's bounds for stationary jump processes, and whether their premise holds.

The premise is that a load never helps: a pulse that ends cannot cause failure, and taking the other
loads away cannot either.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.crossing.clocks import Clocks
from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.graph.problem import Problem
from tvreliab.instant.adaptive import adapt, seed_at
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import States, broad, scaled
from tvreliab.period.search import SearchedPeriod


class Renewals(NamedTuple):
    """Equation 4.34 as sampled; `missed` is the mean number of crossings that it leaves out."""

    tally: Tally
    missed: float
    diagnostics: list[Diagnostic]


def check_points(period: SearchedPeriod, u: Array, on: Array) -> tuple[Array, Array]:
    """(N,): the start plus the renewals into each state; (N, clocks): the endings into it."""
    clocks = Clocks.of(period, 0, counted=True)
    counts = period.span * clocks.arrivals(period.problem.rates(u, period.start), on)
    ending = np.zeros(counts.shape, dtype=bool)
    for k, clock in enumerate(clocks.each):
        ending[:, k] = clock.ended_a_pulse(on[:, clock.switches])
    return 1 + (counts * ~ending).sum(axis=1), counts * ending


def renewals(period: SearchedPeriod, run: Run) -> Renewals:
    """Count the failed states at the start and after each renewal, whatever came before."""
    problem, t, clocks = period.problem, period.start, Clocks.of(period, 0, counted=True)

    def failed(states: States) -> Array:
        chance = problem.rates(states.u, t).chance(states.on) * problem.weight(states.u)
        return np.asarray(~(problem.g(states.u, t, states.on) > 0) * chance)

    def integrand(states: States) -> Array:
        return np.asarray(failed(states) * check_points(period, states.u, states.on)[0])

    logs = period.exposure.log_upper
    pairs = enumerate(zip(period.branches, np.exp(logs - logs.max()), strict=True))
    seeds = scaled([seed_at(branch, weight, curved=k < 12) for k, (branch, weight) in pairs], 1.0)
    seeds += scaled([c.widened() for c in period.found.explored], 0.15)
    wide = broad(
        problem.size,
        abs(period.branches[0].beta),
        problem.rates(np.zeros((1, problem.size)), t).explored(),
    )
    proposal = adapt(integrand, seeds, wide, run.rng, count=4000)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        values = failed(states)
        states = states.take(values > 0)
        values, (u, on, _) = values[values > 0] * proposal.weights(states), states
        points, endings = check_points(period, u, on)
        tally.add(values * points, count)
        tally.note_states(u, on, np.zeros((len(u), 1)), values * points)
        for k in np.flatnonzero(endings.any(axis=0)):
            fresh = rng.standard_normal(u.shape)
            before = clocks.before(np.full(len(u), k), u, on, fresh, on | ~on)
            tally.note(
                "missed", values @ (endings[:, k] * (problem.g(before[0], t, before[1]) > 0))
            )

    most = 2**20 // max(problem.size, len(proposal.components))
    tally = sample_until(batch, problem, run, least=4000, most=most, patience=200_000)
    diagnostics = tally.diagnostics(run) if tally.total else []
    return Renewals(tally, tally.sums.get("missed", 0.0) / tally.count, diagnostics)


def helped(actual: Problem, spiked: SearchedPeriod) -> float:
    """The share of the spikes' failures that the other loads, as they really are, would prevent."""
    problem, rng, count = spiked.problem, np.random.default_rng(0), 2000
    branches = spiked.branches[:16]
    logs = spiked.exposure.log_estimate[:16]
    shares = []
    for branch in branches:
        noise = rng.standard_normal((count, problem.size))
        depth = rng.standard_exponential(count) / max(branch.beta, 1.0)
        u = branch.u + noise + (depth - noise @ branch.alpha)[:, None] * branch.alpha
        drawn, on = actual.rates(u, branch.t).draw(rng), np.tile(branch.on, (count, 1))
        for real, spike in zip(actual.layout.processes, problem.layout.processes, strict=True):
            if spike.has_spikes and not branch.on[spike.switches].any():
                on[:, spike.switches] = drawn[:, real.switches] if real.pulse_slots else True
        alone = ~(problem.g(u, branch.t, branch.on) > 0)
        shares.append((problem.g(u, branch.t, on) > 0)[alone].sum() / max(int(alone.sum()), 1))
    return float(np.average(shares, weights=np.exp(logs - logs.max())))
