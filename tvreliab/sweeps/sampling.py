"""One set of samples for all the points of a sweep, so that its curves are smooth.

Every point is searched for its design points. A few are analysed in full, and their proposals
pooled. A point that the shared samples do not serve is left undone, to be analysed on its own.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tvreliab.calls.session import Session, current, opened
from tvreliab.checks import guards
from tvreliab.checks.premises import lagging_diagnostics
from tvreliab.errors import ReliabilityError
from tvreliab.graph.problem import Problem
from tvreliab.graph.swept import rests_on
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.stages import sizes, stream
from tvreliab.methods.choice import Question
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Component, Mixture, scaled
from tvreliab.paths import shared
from tvreliab.paths.grid import points_in, with_grid_error
from tvreliab.sweeps.coverage import Ways
from tvreliab.sweeps.grid import Grid

Batch = Callable[[list[Problem], int, np.random.Generator], list[Tally]]
METHODS = ("auto", "importance", "path-sampling")
_MOST_POINTS = 2000  # that share their samples
_MOST_KNOTS = 1000
_MOST_ANCHORS = 16
_VARIANCE = {False: 150, True: 40}  # of a sample, over pf squared: at an instant, and over a period
_PATIENCE = 12  # times the samples that the median point needs


def applies(question: Question, data: list[Any]) -> bool:
    """The data must change g alone: not the posterior, and not the timing of a history."""
    problem, symbolic = question.problem, question.problem.compiled.symbolic
    timing = [*symbolic.rates, *(part for own in symbolic.descriptions for part in own)]
    others = [term.value for term in symbolic.terms] + timing * question.lasting
    costly = any(not function.vectorized for function in problem.compiled.externals)
    return problem.size > 0 and not (costly or rests_on(others, data))


def _at_an_instant(
    t: float, proposal: Mixture, problems: list[Problem], count: int, rng: np.random.Generator
) -> list[Tally]:
    states = proposal.draw(count, rng)
    weights, found = proposal.weights(states) * problems[0].weight(states.u), []
    for problem in problems:
        found.append(Tally())
        samplers.note_failures(found[-1], problem, t, states, weights.__getitem__)
    return found


def _sampler(questions: list[Question], answers: dict[int, Estimate]) -> tuple[Batch, int] | None:
    """The function for a batch, and the largest batch."""
    first = questions[0]
    problem, start, end = first.problem, first.start, first.end
    if not first.lasting:
        on = problem.rates(np.zeros((1, problem.size)), start).explored()
        prior = [Component.plain(1.0, np.zeros(problem.size), on)]
        parts = [own.sampler.components if own.sampler else prior for own in answers.values()]
        proposal = Mixture([c for own in parts for c in scaled(own, 1.0)])
        return partial(_at_an_instant, start, proposal), samplers.batch_size(problem, 128)
    times = np.array([start, end])
    for question in questions:
        times = np.union1d(times, question.period.knots)
        if len(times) > _MOST_KNOTS:
            return None
    sampled = [own.sampler for own in answers.values() if own.sampler]
    if not sampled:
        return None
    slots, proposal = shared.pooled(sampled, times)
    most = np.clip(2e6 / (points_in(slots.plan, first.period.branches[0].u) + 100), 64, 2000)
    return partial(shared.tallies, slots, proposal), int(min(most, 2**21 / problem.size + 64))


def _counted(
    batch: Batch,
    problems: list[Problem],
    session: Session,
    seed: int,
    rows: Array,
    number: int,
    count: int,
) -> tuple[list[Tally], Array]:
    own = [problems[k] for k in rows]
    before = [problem.evaluations for problem in own]
    with opened(session):
        tallies = batch(own, count, stream(seed, number))
    spent = np.array([problem.evaluations for problem in own]) - before
    for problem, count in zip(own, before, strict=True):
        problem.evaluations = count
    return tallies, spent


def _sampled(
    batch: Batch, most: int, problems: list[Problem], run: Run, variance: float
) -> dict[int, Tally]:
    """All get the same samples, as many as the neediest that is worth waiting for."""
    seed = int(run.rng.integers(2**62))
    work = run.pool.packed(partial(_counted, batch, problems, current(), seed))
    tallies = [Tally() for _ in problems]
    rows, count, wanted, number = np.arange(len(problems)), 0, 8000.0, 0
    while count < wanted:
        tasks = [(rows, k, size) for k, size in enumerate(sizes(wanted - count, most), number)]
        with closing(run.pool.map(work, tasks)) as done:
            for (_, _, size), (own, spent) in zip(tasks, done, strict=True):
                for k, tally, more in zip(rows, own, spent, strict=True):
                    tallies[k].merge(tally)
                    problems[k].evaluations += int(more)
                count, number = count + size, number + 1
                run.progress(count / wanted)
        needs = count * np.array([tallies[k].shortfall(run.rtol) for k in rows])
        cost = np.array([problems[k].evaluations for k in rows]) / count
        hopeful = (needs * cost < run.max_evaluations) & (
            needs < max(variance / run.rtol**2, 2 * count)
        )
        if hopeful.any():
            hopeful &= needs < max(_PATIENCE * np.median(needs[hopeful]), 2 * count)
        rows, needs = rows[hopeful], needs[hopeful]
        if needs.max(initial=0.0) > count:
            wanted = min(1.15 * needs.max(), 4.0 * count)
    return {int(k): tallies[k] for k in rows}


def _finished(question: Question, tally: Tally, run: Run) -> Estimate:
    def solve() -> Estimate:
        if question.lasting:
            return with_grid_error(
                tally.estimate("path-sampling", run), tally, question.period, run
            )
        estimate = tally.estimate("importance", run)
        estimate.diagnostics += lagging_diagnostics(question.problem, question.start, question.end)
        return estimate

    return question.vetted(solve)


def _searched(grid: Grid, question: Question, run: Run) -> dict[int, tuple[Question, Ways]]:
    found = {}
    for point in range(grid.size):
        with suppress(ReliabilityError):
            problem = question.problem.with_data(grid.values(point))
            guards.check_model(problem, question.start, question.end)
            known = None if question.lasting else instant_design_points(problem, question.start)
            if ways := Ways.of(own := replace(question, problem=problem, known=known)):
                found[point] = own, ways
        run.progress(point / grid.size)
    return found


def _anchored(
    grid: Grid, searched: dict[int, tuple[Question, Ways]], run: Run
) -> tuple[dict[int, Estimate], list[int]]:
    """Full analyses of points that are far apart or fail in a new way; and whom they serve."""
    answers: dict[int, Estimate] = {}
    troubled: set[int] = set()

    def missed(point: int) -> bool:
        return searched[point][1].missed([searched[k][1] for k in answers])

    def analyse(point: int) -> None:
        troubled.add(point)
        with suppress(ReliabilityError):
            rng = np.random.default_rng(run.rng.integers(2**62))
            own = searched[point][0].answer(replace(run, rng=rng))
            if not own.diagnostics and (own.sampler or own.method == "monte-carlo"):
                answers[point] = own
                troubled.remove(point)

    anchors, nearest = grid.spread(5 if len(grid.axes) == 1 else 9)
    for point in filter(searched.__contains__, anchors):
        analyse(point)
    # Next to a point that gave trouble, each gets the full analysis.
    points = [k for k in searched if anchors[nearest[k]] in answers]
    for point in points:
        if len(answers) + len(troubled) < _MOST_ANCHORS and missed(point):
            analyse(point)
    return answers, [k for k in points if k not in troubled and not missed(k)]


def estimates(grid: Grid, question: Question, run: Run) -> dict[int, tuple[Problem, Estimate]]:
    """By point, for those that it can stand behind."""
    searched = _searched(grid, question, run) if 1 < grid.size <= _MOST_POINTS else {}
    answers, points = _anchored(grid, searched, run)
    questions, found = [searched[point][0] for point in points], {}
    sampler = _sampler(questions, answers) if len(points) > 1 else None
    if sampler is None:
        return {}
    problems, target = [own.problem for own in questions], replace(run, rtol=0.96 * run.rtol)
    for k, tally in _sampled(*sampler, problems, target, _VARIANCE[question.lasting]).items():
        with suppress(ReliabilityError):
            own = _finished(questions[k], tally, run)
            # Where failure is common, plain sampling is the sharper.
            if not (own.diagnostics or tally.sums.get("skipped") or own.value > 0.5):
                found[points[k]] = problems[k], own
    for point in answers.keys() & found.keys():
        one, other = answers[point], found[point][1]
        if abs(one.value - other.value) > 4.5 * np.hypot(one.std_error or 0, other.std_error or 0):
            return {}
    return found
