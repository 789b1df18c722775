"""From the options of an analysis to its `Question` and its `Run`, if they go together."""

from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np

from tvreliab.calls.session import Session
from tvreliab.checks import options
from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.hints import Inner
from tvreliab.instant.estimate import Run
from tvreliab.methods.choice import (
    AT_AN_INSTANT,
    BUDGET,
    BY_HISTORIES,
    BY_OUTCROSSING,
    BY_RULE,
    HISTORY_BUDGET,
    METHODS,
    NOT_SAMPLED,
    OVER_A_PERIOD,
    Question,
)
from tvreliab.period.search import Window
from tvreliab.workers.pool import Pool

# An instant after a service history is asked as a period of this relative length: far above the
# rounding of a time, and too short for anything to happen in it.
_INSTANT = 1e-11


def check_method(method: str, inner: object, rtol: object, max_evaluations: object) -> None:
    """Refuse invalid settings, and those that the method would ignore."""
    options.choice("method", method, METHODS)
    options.rtol_of(rtol)
    if max_evaluations is not None:
        options.count("max_evaluations", max_evaluations)
    if inner is not None:
        if method not in BY_OUTCROSSING:
            raise OptionError(
                f"method={method!r} does not use inner. Leave inner out, or choose "
                "method='outcrossing', 'laplace', 'nested-form' or 'upper-bound'."
            )
        options.choice("inner", inner, get_args(Inner))
    if method in ("laplace", "nested-form"):
        options.unused(method, max_evaluations=max_evaluations)
    if method in NOT_SAMPLED:
        chosen_rtol = None if rtol == options.RTOL else rtol  # the default was not the user's wish
        options.unused(method, rtol=chosen_rtol, max_evaluations=max_evaluations)


def question_of(
    problem: Problem, span: tuple[float, float] | None, at: object, method: str, inner: str
) -> Question:
    """The question about the period `span`, or else about the instant `at`.

    In a model that does not vary in time, a period is one instant, unless the method needs one.
    """
    if span is None:
        cure = "Give period= for failure at least once in it, or at= for one instant."
        start = end = options.instant_of(problem.layout, at, cure)
    else:
        start, end = span
    lasting = end > start and (problem.layout.time_variant or method not in AT_AN_INSTANT)
    if lasting and method not in OVER_A_PERIOD:
        raise OptionError(
            f"method={method!r} is for one instant, and this model varies in time. Give at= in "
            "place of period, or use method='auto' or 'outcrossing'."
        )
    if span is None and method not in AT_AN_INSTANT:
        raise OptionError(f"method={method!r} needs a period. Give one, or use method='auto'.")
    return Question(problem, start, end, lasting, method, inner)


def after_history(question: Question, history: tuple[float, float]) -> Question:
    """The same question, given that nothing failed during `history`.

    Its histories then start when the service history does, and its window says when failure counts.
    """
    first, last = history
    end = question.end
    if not question.problem.layout.time_variant:
        raise OptionError(
            "Nothing in this model varies in time, so a structure that has survived never fails. "
            "For a load that was carried, use tv.evidence."
        )
    if end <= last:
        raise OptionError(
            f"The structure has survived to time {last:g}, and the question ends at {end:g}. Both "
            f"are on the model's clock: for the next 50, give period=({last:g}, {last + 50:g})."
        )
    if question.method in BY_RULE:
        raise OptionError(f"method={question.method!r} cannot use survived. Use method='auto'.")
    if not question.lasting:
        if question.method not in ("auto", *BY_HISTORIES):
            raise OptionError(
                f"method={question.method!r} knows one instant only, so it cannot use survived. "
                "Use method='auto'."
            )
        end += _INSTANT * max(end - first, abs(end))
    window = Window(survived=last, opens=max(question.start, last))
    return replace(question, start=first, end=end, lasting=True, window=window)


def budget_of(question: Question) -> float:
    """The evaluations of g that a question may take, unless the user says otherwise."""
    samples_histories = question.lasting and question.method not in BY_OUTCROSSING
    return HISTORY_BUDGET if samples_histories else BUDGET


def run_for(
    question: Question,
    session: Session,
    rtol: float,
    seed: int,
    max_evaluations: float | None,
    progress: Callable[[float], None],
) -> Run:
    """With costly functions, the session limits and shares out the calls, and the run does not."""
    if session.counts_every_call:
        budget = budget_of(question)
        pool = Pool()
    else:
        budget = max_evaluations or budget_of(question)
        pool = session.pool
    return Run(rtol, np.random.default_rng(seed), budget, progress, pool, adjustable=True)
