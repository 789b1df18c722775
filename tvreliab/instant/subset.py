"""Subset simulation (Au and Beck 2001), as many independent runs side by side.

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
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run, Tally, interval_of, missed_target
from tvreliab.numeric.arrays import Array, chunks
from tvreliab.numeric.fast import normals
from tvreliab.numeric.mixture import States, joined

CHAINS, LENGTH = 100, 10
LEVELS = 45  # each is about ten times rarer than the last
_LEAST_RUNS = 24


class Exploration(NamedTuple):
    """Each run's estimate; and its failed states, with weights that sum to that estimate."""

    estimates: Array
    states: States
    weights: Array


def _mode_scales(problem: Problem, t: float, on: Array, rng: np.random.Generator) -> Array:
    """The spread of each member of a series system, so that none hides behind its units."""
    if len(problem.layout.modes) == 1:
        return np.ones(1)
    margins = problem.margins(rng.standard_normal((200, problem.size)), t, on)
    low, high = np.quantile(np.nan_to_num(margins), [0.16, 0.84], axis=0, method="nearest")
    return np.where((high > low) & np.isfinite(high - low), high - low, 1.0)


def _descend(
    problem: Problem, t: float, on: Array, runs: int, run: Run, floor: float
) -> tuple[Array, Array, Array]:
    """For one combination: failed points, the run that each belongs to, and their weights.

    It goes no deeper than the probability `floor`.
    """
    rng, size, count = run.rng, problem.size, CHAINS * LENGTH
    scales = _mode_scales(problem, t, on, rng)

    def margin(u: Array) -> Array:
        g = problem.margins(u.reshape(-1, size), t, on) / scales
        g = reduce(np.minimum, g.T) if len(scales) <= 8 else g.min(axis=1)  # the quicker way
        return np.where(np.isnan(g), -np.inf, g).reshape(u.shape[:-1])

    u = normals(rng, (runs, count, size))
    mass, spread, weighted = np.ones(runs), 0.6, problem.update is not None
    if weighted:  # the chains then follow the exact posterior
        w: Array = problem.weight(u.reshape(-1, size)).reshape(runs, count)
        total, levels = np.cumsum(w, axis=1), (np.arange(count) + rng.random((runs, 1))) / count
        rows = [np.searchsorted(c[:-1], c[-1] * x) for c, x in zip(total, levels, strict=True)]
        u, mass = u[np.arange(runs)[:, None], rows], w.mean(axis=1)
    g, label = margin(u), np.arange(runs)
    for _ in range(LEVELS):
        threshold = np.partition(g.ravel(), g.size // LENGTH)[g.size // LENGTH]
        below = (g < threshold).sum(axis=1)
        spent = run.spent(problem) > run.max_evaluations or mass.max() < floor
        if threshold <= 0 or not below.any() or spent:
            break
        go = np.flatnonzero(below)
        ranks = (np.arange(CHAINS) + rng.random((len(go), 1))) * below[go, None] / CHAINS
        seeds = np.take_along_axis(np.argsort(g[go], axis=1), ranks.astype(int), axis=1)
        label, mass = label[go], mass[go] * below[go] / count
        chain_u, chain_g = [u[go[:, None], seeds]], [g[go[:, None], seeds]]
        w = problem.weight(chain_u[0].reshape(-1, size)).reshape(seeds.shape)
        for _ in range(LENGTH - 1):
            # Mixing step sizes serves both narrow and wide parts of one failure region.
            step = np.minimum(spread * np.exp(0.6 * rng.standard_normal(seeds.shape)), 1.0)
            noise = normals(rng, chain_u[-1].shape)
            moved = np.sqrt(1 - step**2)[..., None] * chain_u[-1] + step[..., None] * noise
            value = margin(moved)
            taken = value < threshold
            if weighted:
                new = np.zeros_like(w)
                new[taken] = problem.weight(moved[taken])
                taken = new > w * rng.random(w.shape)
                w = np.where(taken, new, w)
            chain_u.append(np.where(taken[..., None], moved, chain_u[-1]))
            chain_g.append(np.where(taken, value, chain_g[-1]))
            spread = min(spread * np.exp(0.5 * (taken.mean() - 0.42)), 2.0)
        u, g = np.concatenate(chain_u, axis=1), np.concatenate(chain_g, axis=1)
    i, j = np.nonzero(g <= 0)
    return u[i, j], label[i], mass[i] / count


def runs_at_once(problem: Problem) -> int:
    return max(2, min(64, 2**22 // (CHAINS * LENGTH * max(problem.size, 1))))


def explore(problem: Problem, t: float, combinations: Array, runs: int, run: Run) -> Exploration:
    """`runs` independent estimates, each summed over the on/off `combinations`."""
    estimates, states, weights = np.zeros(runs), [], []
    for on in combinations:
        chance = problem.rates(np.zeros((1, problem.size)), t).chance(on[None])[0]
        floor = 1e-5 * estimates.mean() / (1.0 if problem.layout.rate_sources else chance)
        if floor > 1:
            continue
        for part in chunks(runs, runs_at_once(problem)):
            u, label, weight = _descend(problem, t, on, part.stop - part.start, run, floor)
            own = States(u, np.tile(on, (len(u), 1)), np.zeros(len(u), dtype=int))
            weight = weight * problem.rates(u, t).chance(own.on)
            estimates += np.bincount(label + part.start, weight, runs)
            states.append(own)
            weights.append(weight)
    return Exploration(estimates, joined(states), np.concatenate(weights))


def subset(problem: Problem, t: float, combinations: Array, run: Run) -> Estimate | None:
    """Repeat runs until their mean meets `run.rtol`. None if no run reaches failure."""
    tally, wanted, start = Tally(), _LEAST_RUNS, run.spent(problem)
    while tally.count < wanted:
        cost = (run.spent(problem) - start) / max(tally.count, 1)
        left = run.max_evaluations - run.spent(problem)
        if tally.count and (left < 1.2 * cost or (not tally.total and tally.count >= 8)):
            break
        count = min(wanted - tally.count, int(left / (1.2 * cost)) if tally.count else 2)
        try:
            with run.sampling():
                found = explore(problem, t, combinations, min(count, runs_at_once(problem)), run)
        except BudgetError:
            if tally.count:
                break
            raise
        tally.add(found.estimates)
        some = run.rng.permutation(len(found.weights))[: 40 * len(found.estimates)]
        u, on, _ = found.states.take(some)
        scale = len(found.weights) / max(len(some), 1)
        tally.note_states(u, on, problem.margins(u, t, on), found.weights[some] * scale)
        shortfall = (tally.std_error / (run.rtol * tally.mean)) ** 2 if tally.total else 1.0
        if tally.count >= wanted and shortfall > 1:
            wanted = int(np.ceil(tally.count * min(1.15 * shortfall, 4.0)))
        run.progress(min(1 / max(shortfall, 1.0), tally.count / wanted))
    if not tally.total:
        return None
    result = tally.estimate("subset", run)
    result.interval = interval_of(result.value, tally.std_error, stdtrit(tally.count - 1, 0.975))
    result.diagnostics = []
    if tally.std_error > run.rtol * tally.mean or tally.count < _LEAST_RUNS:
        result.diagnostics.append(missed_target(max(tally.std_error / tally.mean, run.rtol), run))
    if tally.effective < 0.2 * tally.count:
        result.diagnostics.append(
            Diagnostic(
                Code.FEW_SAMPLES,
                "The runs of subset simulation differ widely, so the estimate may be low and its "
                "standard error too small.",
            )
        )
    return result
