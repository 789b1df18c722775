"""The account of a period in steps, such as years, each to its own relative error."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from tvreliab.instant.estimate import Run
from tvreliab.numeric.arrays import Array
from tvreliab.paths.step_fitting import grid_density, plan_for, prepared_block, sliding_block
from tvreliab.paths.steps import Block
from tvreliab.paths.strata import Stratum, strata_of
from tvreliab.period.search import SearchedPeriod, search_period

_STEPS_IN_A_BLOCK = 13  # few enough for one mixture to fit, and for histories to end soon after
_SLIDING_AGES = 4.0  # the ratio of ages that one proposal serves: the critical R moves with age


def searched(history: SearchedPeriod, start: float, end: float) -> SearchedPeriod:
    """The design points of a part of the period, kept by what they add to the crossings.

    The period's own are kept by what they add to its total, and that can hide the way to fail that
    governs a year: one that fails at the start, or late, may outweigh it by any factor.
    """
    period = search_period(history.problem, start, end, only_crossings=True)
    explored = [*period.found.explored, *history.found.explored]
    return replace(period, found=replace(period.found, explored=explored))


def _sliding_steps(history: SearchedPeriod, times: Array) -> int:
    """How many of the first steps are copies of one another, shifted in time."""
    problem, layout = history.problem, history.problem.layout
    widths, window = np.diff(times), history.window
    if not layout.stationary or layout.smooth or "Q" in layout.rate_sources:
        return 0
    if window is not None and window.opens > window.survived:
        return 0
    rates = problem.rates(np.zeros((1, layout.size)), history.start).rate[0]
    redraws = widths[0] * rates[layout.regular]
    if not np.allclose(redraws, redraws.round().clip(1), rtol=1e-12, atol=0):
        return 0
    return int(np.isclose(widths, widths[0], rtol=1e-9, atol=0).cumprod().sum())


def _cuts(history: SearchedPeriod, times: Array) -> list[tuple[int, int, bool]]:
    """The first and the last time of each block, and whether it slides."""
    equal, cuts, done = _sliding_steps(history, times), [], 0
    if equal > 2:
        ages, done = times - history.start, 1  # the first step has no step before it
        cuts.append((0, 1, False))
        while done < equal:
            last = int(ages.searchsorted(_SLIDING_AGES * ages[done + 1] * (1 + 1e-9))) - 1
            last = equal if last > 0.6 * equal else last
            cuts.append((done, last, True))
            done = last
    count = int(np.ceil((len(times) - 1 - done) / _STEPS_IN_A_BLOCK))
    edges = np.linspace(done, len(times) - 1, count + 1).round().astype(int).tolist()
    return cuts + [(first, last, False) for first, last in pairwise(edges)]


def step_strata(
    history: SearchedPeriod, times: Array, run: Run, search: bool = True
) -> list[Stratum]:
    """Strata for failure at the first of `times`, and for the steps between them.

    The histories are those of `history`. A step that has no check point gets no stratum.
    Without a `search` of their own, the steps make do with the design points of `history`.
    """
    window, stationary = history.window, history.problem.layout.stationary
    at_start = window is None or window.opens > window.survived
    density = grid_density(history, run)
    blocks: list[Block | None] = []
    period = history
    for first, last, slides in _cuts(history, times):
        own = times[first : last + 1]
        # With a costly function, further searches would rest on a surrogate that has failed.
        if search and not run.costly and not (blocks and stationary):
            period = searched(history, own[0], own[-1])
        plan = plan_for(history, own, history.knots, density)
        if slides:
            blocks.append(sliding_block(period, plan, run))
        else:
            blocks.append(prepared_block(period, plan, run, at_start and not first))
    return strata_of(blocks)
