"""One set of samples for all the points of a sweep, so that its curves are smooth.

A few points are analysed in full, and their proposals pooled. A point that the shared samples do
not serve is left undone, to be analysed on its own.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tvreliab.analysis import guards
from tvreliab.analysis.methods import Question
from tvreliab.analysis.premises import lagging_doubts
from tvreliab.calls.session import Session, current, opened
from tvreliab.errors import ReliabilityError
from tvreliab.graph.problem import Problem
from tvreliab.graph.swept import rests_on
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.stages import sizes, stream
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Component, Mixture, scaled
from tvreliab.paths import shared
from tvreliab.paths.grid import points_in, with_grid_error
from tvreliab.period.knots import knots
from tvreliab.sweeps.grid import Grid

Batch = Callable[[list[Problem], int, np.random.Generator], list[Tally]]
METHODS = ("auto", "importance", "path-sampling")
_MOST_POINTS = 2000  # that share their samples
_MOST_KNOTS = 1000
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


def _sampler(
    questions: dict[int, Question], answers: dict[int, Estimate], guides: dict[int, Question]
) -> tuple[Batch, int] | None:
    """The function for a batch, and the largest batch."""
    first = next(iter(guides.values()))
    problem, start, end = first.problem, first.start, first.end
    if not first.lasting:
        on = problem.rates(np.zeros((1, problem.size)), start).explored()
        prior = [Component.plain(1.0, np.zeros(problem.size), on)]
        parts = [own.sampler.components if own.sampler else prior for own in answers.values()]
        proposal = Mixture([c for own in parts for c in scaled(own, 1.0)])
        return partial(_at_an_instant, start, proposal), samplers.batch_size(problem, 128)
    times = np.array([start, end])
    for point, question in questions.items() if not problem.layout.stationary else ():
        own = knots(question.problem, start, end, guides[point].scene.branches)
        times = np.union1d(times, own)
        if len(times) > _MOST_KNOTS:
            return None
    sampled = [own.sampler for own in answers.values() if own.sampler]
    if not sampled:
        return None
    slots, proposal = shared.pooled(sampled, times)
    most = np.clip(2e6 / (points_in(slots.plan, first.scene.branches[0].u) + 100), 64, 2000)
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


def _sampled(batch: Batch, most: int, problems: list[Problem], run: Run) -> dict[int, Tally]:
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
        hopeful = needs * cost < run.max_evaluations
        if hopeful.any():
            hopeful &= needs < max(_PATIENCE * np.median(needs[hopeful]), 2 * count)
        rows, needs = rows[hopeful], needs[hopeful]
        if needs.max(initial=0.0) > count:
            wanted = min(1.15 * needs.max(), 4.0 * count)
    return {int(k): tallies[k] for k in rows}


def _finished(question: Question, guide: Question, tally: Tally, run: Run) -> Estimate:
    def solve() -> Estimate:
        if question.lasting:
            return with_grid_error(tally.estimate("path-sampling", run), tally, guide.scene, run)
        estimate = tally.estimate("importance", run)
        estimate.warnings += lagging_doubts(question.problem, question.start, question.end)
        return estimate

    return replace(question, known=guide.found).vetted(solve)


def estimates(grid: Grid, question: Question, run: Run) -> dict[int, tuple[Problem, Estimate]]:
    """By point, for those that it can stand behind."""
    questions = {}
    for point in range(grid.size) if 1 < grid.size <= _MOST_POINTS else ():
        with suppress(ReliabilityError):
            problem = question.problem.with_data(grid.values(point))
            guards.check_model(problem, question.start, question.end)
            questions[point] = replace(question, problem=problem)
    anchors, nearest = grid.spread(5 if len(grid.axes) == 1 else 9)
    answers = {}
    for point in (point for point in anchors if point in questions):
        with suppress(ReliabilityError):
            own = questions[point].answer(
                replace(run, rng=np.random.default_rng(run.rng.integers(2**62)))
            )
            if not own.warnings and (own.sampler or own.method == "monte-carlo"):
                answers[point] = own
    # Next to a point that gave trouble, each gets the full analysis.
    questions = {k: own for k, own in questions.items() if anchors[nearest[k]] in answers}
    guides = {k: questions[anchors[nearest[k]]] for k in questions}
    sampler = _sampler(questions, answers, guides) if len(questions) > 1 else None
    if sampler is None:
        return {}
    points, found = list(questions), {}
    target = replace(run, rtol=0.96 * run.rtol)
    for k, tally in _sampled(*sampler, [questions[k].problem for k in points], target).items():
        point = points[k]
        with suppress(ReliabilityError):
            own = _finished(questions[point], guides[point], tally, run)
            # Where failure is common, plain sampling is the sharper.
            if not (own.warnings or tally.sums.get("skipped") or own.value > 0.5):
                found[point] = questions[point].problem, own
    for point in answers.keys() & found.keys():
        one, other = answers[point], found[point][1]
        if abs(one.value - other.value) > 4.5 * np.hypot(one.std_error or 0, other.std_error or 0):
            return {}
    return found
