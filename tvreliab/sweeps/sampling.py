"""One set of samples for all the points of a sweep, so that its curves are smooth.

Every point is searched for its design points. A few *anchors* are analysed in full, and their
proposals are pooled. Samples from that pool are then judged under the data of every point. A point
that the shared samples do not serve is left undone, to be analysed on its own.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.tensor.sharedvar import TensorSharedVariable

from tvreliab.calls.session import Session, current
from tvreliab.checks.parameters import check_model
from tvreliab.checks.premises import lagging_diagnostics
from tvreliab.errors import ReliabilityError
from tvreliab.graph.problem import Problem
from tvreliab.graph.swept import rests_on
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.stages import SEEDS, batch_context, batch_sizes, samples_after_next_stage
from tvreliab.methods.choice import Question
from tvreliab.numeric.arrays import BATCH_VALUES, Array
from tvreliab.numeric.mixture import Component, Mixture, scaled
from tvreliab.paths import shared
from tvreliab.paths.grid import points_in, with_grid_error
from tvreliab.sweeps.coverage import FailureRegions
from tvreliab.sweeps.grid import Grid

# (problems, count, rng) -> a tally of the same `count` samples for each of the problems
SharedBatch = Callable[[list[Problem], int, np.random.Generator], list[Tally]]

METHODS = ("auto", "importance", "path-sampling")
_MOST_POINTS = 2000  # that share their samples: each keeps its search and its problem in memory
_MOST_KNOTS = 1000  # times that every history must check; more would make each too dear

_ANCHORS_ON_A_LINE = 5  # its ends, its middle and its quarters
_ANCHORS_ON_A_GRID = 9  # on two axes: the corners, the centre and the middles of the sides
_MOST_ANCHORS = 16  # with those added for new design points; each dilutes the pooled proposal

_FIRST_STAGE = 8000.0  # twice a single analysis's, since a pooled proposal aims less well
_RTOL_MARGIN = 0.96  # leaves room for the error of the time grid, which is added afterwards
# A point is left to its own analysis if one sample's variance over pf^2 is above these, or if it
# needs this many times the samples of the median point. Histories are the dearer samples.
_LARGEST_VARIANCE_AT_AN_INSTANT = 150
_LARGEST_VARIANCE_OVER_A_PERIOD = 40
_PATIENCE = 12
_COMMON = 0.5  # above this pf, plain sampling is the sharper
_CONTRADICTION = 4.5  # standard errors; strict, as there are many anchors and one discards it all

# The size of a batch.
_POOLED_COMPONENTS = 128  # allowed for at an instant
_CHECK_POINTS_IN_A_BATCH = 2e6  # over a period; about `BATCH_VALUES`
_OVERHEAD_OF_A_HISTORY = 100  # in check points
_LEAST_HISTORIES = 64  # below it, Python's overhead dominates
_MOST_HISTORIES = 2000  # so that the first stage has batches for several workers


class _SearchedPoint(NamedTuple):
    """The question at one point of the sweep, which holds its search, and what that found."""

    question: Question
    regions: FailureRegions


class _Sampler(NamedTuple):
    batch: SharedBatch
    largest_batch: int


def applies(question: Question, data: list[TensorSharedVariable]) -> bool:
    """The data must change g alone: not the posterior, and not the timing of a history."""
    problem = question.problem
    symbolic = problem.compiled.symbolic
    must_stay = [term.value for term in symbolic.terms]
    if question.lasting:
        must_stay += symbolic.rates
        must_stay += [part for parts in symbolic.descriptions for part in parts]
    costly = any(not function.vectorized for function in problem.compiled.externals)
    return problem.size > 0 and not (costly or rests_on(must_stay, data))


def _tallies_at_an_instant(
    t: float, proposal: Mixture, problems: list[Problem], count: int, rng: np.random.Generator
) -> list[Tally]:
    states = proposal.draw(count, rng)
    weights = proposal.weights(states) * problems[0].weight(states.u)
    tallies = [Tally() for _ in problems]
    for tally, problem in zip(tallies, problems, strict=True):
        samplers.note_failures(tally, problem, t, states, lambda rows: weights[rows])
    return tallies


def _sampler_at_an_instant(question: Question, anchors: list[Estimate]) -> _Sampler:
    """Each anchor's proposal gets the same weight. One that was sampled plainly gives the prior."""
    problem = question.problem
    on = problem.rates(np.zeros((1, problem.size)), question.start).explored()
    prior = [Component.plain(1.0, np.zeros(problem.size), on)]
    components = []
    for anchor in anchors:
        proposal = anchor.sampler
        components += scaled(proposal.components if isinstance(proposal, Mixture) else prior, 1.0)
    batch = partial(_tallies_at_an_instant, question.start, Mixture(components))
    return _Sampler(batch, samplers.batch_size(problem, _POOLED_COMPONENTS))


def _sampler_over_a_period(questions: list[Question], anchors: list[Estimate]) -> _Sampler | None:
    """Histories that check the knots of every point. None if there is no such sampler."""
    first = questions[0]
    knots = np.array([first.start, first.end])
    for question in questions:
        knots = np.union1d(knots, question.period.knots)
        if len(knots) > _MOST_KNOTS:
            return None
    proposals = [anchor.sampler for anchor in anchors if isinstance(anchor.sampler, tuple)]
    if not proposals:
        return None
    bins, proposal = shared.pooled(proposals, knots)
    cost = points_in(bins.plan, first.period.branches[0].u) + _OVERHEAD_OF_A_HISTORY
    by_check_points = np.clip(_CHECK_POINTS_IN_A_BATCH / cost, _LEAST_HISTORIES, _MOST_HISTORIES)
    by_variables = BATCH_VALUES / first.problem.size + _LEAST_HISTORIES
    batch = partial(shared.tallies, bins, proposal)
    return _Sampler(batch, int(min(by_check_points, by_variables)))


def _run_batch(
    batch: SharedBatch,
    problems: list[Problem],
    session: Session,
    seed: int,
    rows: Array,
    number: int,
    count: int,
) -> tuple[list[Tally], list[int]]:
    """One batch's tally and evaluations for each of the problems at `rows`."""
    chosen = [problems[k] for k in rows]
    with batch_context(chosen, session, seed, number) as (rng, evaluations):
        tallies = batch(chosen, count, rng)
    return tallies, evaluations


def _worth_waiting_for(
    needed: Array, cost: Array, count: int, run: Run, largest_variance: float
) -> Array:
    """Which points stay, given the samples that each has `needed` in all, and one's `cost`.

    A point that is already halfway there stays as long as it is within the budget.
    """
    stays = needed * cost < run.max_evaluations
    stays &= needed < max(largest_variance / run.rtol**2, 2 * count)
    if stays.any():
        stays &= needed < max(_PATIENCE * np.median(needed[stays]), 2 * count)
    return stays


def _sample_together(
    sampler: _Sampler, problems: list[Problem], run: Run, largest_variance: float
) -> dict[int, Tally]:
    """The tallies of the problems that are served, by their place in the list.

    All get the same samples, as many as the neediest that is worth waiting for. The stages are
    those of `stages.sample_until`, but that has one problem, one budget and one tally. Here each
    point has its own, and drops out after a stage if it would hold up the others.
    """
    seed = int(run.rng.integers(SEEDS))
    work = run.pool.packed(partial(_run_batch, sampler.batch, problems, current(), seed))
    tallies = [Tally() for _ in problems]
    rows: Array = np.arange(len(problems))
    planned = _FIRST_STAGE
    count = 0
    batches_done = 0
    while count < planned:
        sizes = list(batch_sizes(planned - count, sampler.largest_batch))
        tasks = [(rows, number, size) for number, size in enumerate(sizes, batches_done)]
        with closing(run.pool.map(work, tasks)) as results:
            for size, (of_batch, evaluations) in zip(sizes, results, strict=True):
                for k, tally, spent in zip(rows, of_batch, evaluations, strict=True):
                    tallies[k].merge(tally)
                    problems[k].evaluations += spent
                count += size
                batches_done += 1
                run.progress(count / planned)
        shortfalls = np.array([tallies[k].shortfall(run.rtol) for k in rows])
        cost = np.array([problems[k].evaluations for k in rows]) / count
        stays = _worth_waiting_for(count * shortfalls, cost, count, run, largest_variance)
        rows = rows[stays]
        planned = samples_after_next_stage(count, shortfalls[stays].max(initial=0.0))
    return {int(k): tallies[k] for k in rows}


def _estimate_from(question: Question, tally: Tally, run: Run) -> Estimate:
    """With the checks that a single analysis would make."""

    def solve() -> Estimate:
        if question.lasting:
            estimate = tally.estimate("path-sampling", run)
            return with_grid_error(estimate, tally, question.period, run)
        estimate = tally.estimate("importance", run)
        estimate.diagnostics += lagging_diagnostics(question.problem, question.start, question.end)
        return estimate

    return question.vetted(solve)


def _search_every_point(grid: Grid, question: Question, run: Run) -> dict[int, _SearchedPoint]:
    """Those that have design points. One that raises will do so again in its own analysis."""
    searched = {}
    for point in range(grid.size):
        with suppress(ReliabilityError):
            problem = question.problem.with_data(grid.data_at(point))
            check_model(problem, question.start, question.end)
            known = None if question.lasting else instant_design_points(problem, question.start)
            at_point = replace(question, problem=problem, known=known)
            regions = FailureRegions.of(at_point)
            if regions is not None:
                searched[point] = _SearchedPoint(at_point, regions)
        run.progress(point / grid.size)
    return searched


def _sound_answer(question: Question, run: Run) -> Estimate | None:
    """The full analysis, if it has no warning and a proposal that others can share."""
    rng = np.random.default_rng(run.rng.integers(SEEDS))
    try:
        answer = question.answer(replace(run, rng=rng))
    except ReliabilityError:
        return None
    can_be_shared = answer.sampler is not None or answer.method == "monte-carlo"
    return answer if can_be_shared and not answer.diagnostics else None


def _analyse_anchors(
    grid: Grid, searched: dict[int, _SearchedPoint], run: Run
) -> tuple[dict[int, Estimate], list[int]]:
    """The answers at the anchors, and the points that their proposals serve.

    The anchors are points that lie far apart, and then points with a design point of their own.
    """
    answers: dict[int, Estimate] = {}
    unsound: set[int] = set()

    def is_covered(point: int) -> bool:
        return searched[point].regions.covered_by([searched[k].regions for k in answers])

    def analyse(point: int) -> None:
        answer = _sound_answer(searched[point].question, run)
        if answer is None:
            unsound.add(point)
        else:
            answers[point] = answer

    first_count = _ANCHORS_ON_A_LINE if len(grid.axes) == 1 else _ANCHORS_ON_A_GRID
    anchors, nearest = grid.anchors(first_count)
    for point in anchors:
        if point in searched:
            analyse(point)
    # Next to an anchor that gave trouble, each point gets an analysis of its own.
    candidates = [point for point in searched if anchors[nearest[point]] in answers]
    for point in candidates:
        if len(answers) + len(unsound) < _MOST_ANCHORS and not is_covered(point):
            analyse(point)
    return answers, [point for point in candidates if point not in unsound and is_covered(point)]


def _disagree(one: Estimate, other: Estimate) -> bool:
    error = np.hypot(one.std_error or 0, other.std_error or 0)
    return bool(abs(one.value - other.value) > _CONTRADICTION * error)


def estimates(grid: Grid, question: Question, run: Run) -> dict[int, tuple[Problem, Estimate]]:
    """By point, for those that the shared samples serve without a warning.

    If they contradict the full analysis of any anchor, none is given.
    """
    if not 1 < grid.size <= _MOST_POINTS:
        return {}
    searched = _search_every_point(grid, question, run)
    answers, points = _analyse_anchors(grid, searched, run)
    if len(points) < 2:
        return {}
    questions = [searched[point].question for point in points]
    if question.lasting:
        sampler = _sampler_over_a_period(questions, list(answers.values()))
        largest_variance = _LARGEST_VARIANCE_OVER_A_PERIOD
    else:
        sampler = _sampler_at_an_instant(questions[0], list(answers.values()))
        largest_variance = _LARGEST_VARIANCE_AT_AN_INSTANT
    if sampler is None:
        return {}

    problems = [at_point.problem for at_point in questions]
    stricter = replace(run, rtol=_RTOL_MARGIN * run.rtol)
    served: dict[int, Estimate] = {}
    for k, tally in _sample_together(sampler, problems, stricter, largest_variance).items():
        with suppress(ReliabilityError):
            estimate = _estimate_from(questions[k], tally, run)
            skipped_histories = tally.sums.get("skipped")  # those that were too long to build
            if not (estimate.diagnostics or skipped_histories or estimate.value > _COMMON):
                served[points[k]] = estimate
    if any(_disagree(answers[point], served[point]) for point in answers.keys() & served.keys()):
        return {}
    return {point: (searched[point].question.problem, served[point]) for point in served}
