"""Cut a period of many steps, such as years, into blocks, and prepare the strata of each.

The samples for a total go where that total comes from, and leave the other years with few or none.
Strata let each year have its own relative error (`strata.py`). Neighbouring steps form a block,
which has its own design points and proposal, and histories that end with it (`steps.py`).
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tvreliab.instant.estimate import Run
from tvreliab.numeric.arrays import Array
from tvreliab.paths.step_fitting import grid_density, plan_for, prepared_block, sliding_block
from tvreliab.paths.steps import Block
from tvreliab.paths.strata import Stratum, strata_of
from tvreliab.period.search import SearchedPeriod, search_period

_STEPS_IN_A_BLOCK = 13  # few enough for one mixture to fit, and for histories to end soon after

_LEAST_SLIDING_STEPS = 3  # the first never slides, and a single other would gain nothing
_SLIDING_AGES = 4.0  # the ratio of ages that one proposal serves: the critical R moves with age
_MOST_OF_THEM = 0.6  # a block that gets this far takes the rest, which would not repay its own fit

_TIME_ROUNDING = 1e-9  # relative: steps or ages that differ by less are equal
_REDRAW_ROUNDING = 1e-12  # tighter, since an offset of the redraws adds up over the steps


class _Cut(NamedTuple):
    """A block, from `times[first]` to `times[last]`. It `slides` if it is a `SlidingBlock`."""

    first: int
    last: int
    slides: bool


def searched(history: SearchedPeriod, start: float, end: float) -> SearchedPeriod:
    """The design points of a part of the period, kept by what they add to the crossings.

    The period's own are kept by what they add to its total, and that can hide the way to fail that
    governs a year: one that fails at the start, or late, may outweigh it by any factor.
    """
    part = search_period(history.problem, start, end, only_crossings=True)
    explored = [*part.design_points.explored, *history.design_points.explored]
    return replace(part, design_points=replace(part.design_points, explored=explored))


def _opens_after_a_gap(history: SearchedPeriod) -> bool:
    return history.window is not None and history.window.opens > history.window.survived


def _sliding_steps(history: SearchedPeriod, times: Array) -> int:
    """How many of the first steps are copies of one another, shifted in time.

    The model must be stationary, with loads that only jump. The steps must be equal, and each must
    hold a whole number of the intervals of every regular load.
    """
    problem, layout = history.problem, history.problem.layout
    if not layout.stationary or layout.smooth or "Q" in layout.rate_sources:
        return 0
    if _opens_after_a_gap(history):
        return 0
    widths = np.diff(times)
    rates = problem.rates(np.zeros((1, layout.size)), history.start).rate[0]
    redraws = widths[0] * rates[layout.regular]
    if not np.allclose(redraws, redraws.round().clip(1), rtol=_REDRAW_ROUNDING, atol=0):
        return 0
    like_the_first = np.isclose(widths, widths[0], rtol=_TIME_ROUNDING, atol=0)
    return len(widths) if like_the_first.all() else int(like_the_first.argmin())


def _sliding_cuts(history: SearchedPeriod, times: Array) -> list[_Cut]:
    """The blocks of the first steps, as far as those can slide."""
    equal_steps = _sliding_steps(history, times)
    if equal_steps < _LEAST_SLIDING_STEPS:
        return []
    ages = times - history.start
    cuts = [_Cut(0, 1, slides=False)]  # the first step has no step before it
    while cuts[-1].last < equal_steps:
        first = cuts[-1].last
        oldest = _SLIDING_AGES * ages[first + 1] * (1 + _TIME_ROUNDING)
        last = int(ages.searchsorted(oldest)) - 1
        if last > _MOST_OF_THEM * equal_steps:
            last = equal_steps
        cuts.append(_Cut(first, last, slides=True))
    return cuts


def _cuts(history: SearchedPeriod, times: Array) -> list[_Cut]:
    """Sliding blocks as far as they go, and then blocks of about equal numbers of steps."""
    cuts = _sliding_cuts(history, times)
    done = cuts[-1].last if cuts else 0
    blocks = int(np.ceil((len(times) - 1 - done) / _STEPS_IN_A_BLOCK))
    edges = np.linspace(done, len(times) - 1, blocks + 1).round().astype(int).tolist()
    return cuts + [_Cut(first, last, slides=False) for first, last in pairwise(edges)]


def step_strata(
    history: SearchedPeriod, times: Array, run: Run, search: bool = True
) -> list[Stratum]:
    """Strata for failure at the first of `times`, and for the steps between them.

    The histories are those of `history`. A step that has no check point gets no stratum.
    Without a `search` of their own, the steps make do with the design points of `history`.
    """
    # A structure that is known to have survived until the first time cannot have failed at it.
    can_fail_at_once = history.window is None or _opens_after_a_gap(history)
    # With a costly function, further searches would rest on a surrogate that has failed.
    may_search = search and not run.costly
    density = grid_density(history, run)

    blocks: list[Block | None] = []
    period = history
    for cut in _cuts(history, times):
        steps = times[cut.first : cut.last + 1]
        is_first = cut.first == 0
        # The design points of a stationary model's first block serve all the others.
        if may_search and (is_first or not history.problem.layout.stationary):
            period = searched(history, steps[0], steps[-1])
        plan = plan_for(history, steps, history.knots, density)
        if cut.slides:
            blocks.append(sliding_block(period, plan, run))
        else:
            blocks.append(prepared_block(period, plan, run, at_start=can_fail_at_once and is_first))
    return strata_of(blocks)
