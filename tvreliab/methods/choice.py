"""Choose and run a method for a failure probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tvreliab.checks import guards, options
from tvreliab.checks.premises import formula_diagnostics, lagging_diagnostics, rule_diagnostics
from tvreliab.classical import counting
from tvreliab.classical.borges import rackwitz_fiessler
from tvreliab.classical.nested_form import nested_form
from tvreliab.crossing.laplace import laplace
from tvreliab.crossing.nested import outcrossing, upper_bound
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.approximations import approximate
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.search import DesignPointSet, find_design_points
from tvreliab.methods import stepwise
from tvreliab.methods.survival import given_survival, unlikely_survival
from tvreliab.methods.updating import tail_diagnostics
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Component
from tvreliab.paths import first_passage, grid
from tvreliab.paths.by_step import searched
from tvreliab.paths.early import with_early_times, with_least_errors
from tvreliab.paths.plain import is_common
from tvreliab.period.search import SearchedPeriod, Window, search_period

AT_AN_INSTANT: dict[str, Callable[[Problem, float, DesignPointSet, Run], Estimate]] = {
    "auto": samplers.automatic,
    "form": lambda problem, t, found, run: approximate(problem, t, found).estimate,
    "sorm": lambda problem, t, found, run: approximate(problem, t, found, "hohenbichler").estimate,
    "importance": samplers.importance,
    "subset": samplers.subset,
    "monte-carlo": lambda problem, t, found, run: samplers.monte_carlo(problem, t, run),
}
BY_HISTORIES = {
    "path-sampling": first_passage.path_sampling,
    "monte-carlo": first_passage.monte_carlo,
}
BY_OUTCROSSING = {
    "outcrossing": outcrossing,
    "laplace": laplace,
    "nested-form": nested_form,
    "upper-bound": upper_bound,
}
BY_RULE = (*counting.METHODS, "rackwitz-fiessler", "turkstra")  # these know of no service history
OVER_A_PERIOD = ("auto", *BY_HISTORIES, *BY_OUTCROSSING, *BY_RULE)
METHODS = tuple(dict.fromkeys([*AT_AN_INSTANT, *OVER_A_PERIOD]))
SAMPLED = ("auto", "importance", "subset", *BY_HISTORIES, "outcrossing", "upper-bound", "turkstra")


@dataclass(frozen=True)
class Question:
    """Failure from `start` to `end` if it is `lasting`, and else at `start`.

    With a `window`, the time from `start` is a service history. With `steps`, each step between
    those times is wanted to the relative error, and not the total.
    """

    problem: Problem
    start: float
    end: float
    lasting: bool
    method: str
    inner: str
    window: Window | None = None
    checked: bool = True  # whether the outcrossing formula is compared with sampled histories
    known: DesignPointSet | None = None  # of an instant, if that has been searched already
    leads: tuple[Component, ...] = ()  # places where a sampler should look too
    steps: Array | None = None
    curve: bool = False  # whether the early times of the curve are wanted too

    @cached_property
    def period(self) -> SearchedPeriod:
        period = search_period(self.problem, self.start, self.end)
        return replace(period, found=self._led(period.found), window=self.window, steps=self.steps)

    def _led(self, found: DesignPointSet) -> DesignPointSet:
        return replace(found, explored=[*found.explored, *self.leads])

    @cached_property
    def past(self) -> "Question | None":
        """Failure during the service history."""
        if self.window is None:
            return None
        return replace(self, end=self.window.survived, window=None, steps=None, curve=False)

    @cached_property
    def found(self) -> DesignPointSet:
        if self.lasting or self.known:
            return self.known or self.period.found
        if self.method in ("auto", "subset", "monte-carlo"):
            return self._led(find_design_points(self.problem, np.array([self.start]), rough=True))
        return self._led(instant_design_points(self.problem, self.start))

    def vetted(self, solve: Callable[[], Estimate]) -> Estimate:
        """The estimate, with the diagnostics that apply to any method."""
        problem, times, points = self.problem, [self.start, self.end], self.found.points
        with guards.blaming_nan(problem, times, points):
            estimate = solve()
        if estimate.std_error is None or estimate.method == "upper-bound":
            estimate.diagnostics += tail_diagnostics(points)
        pf = estimate.value
        estimate.diagnostics += guards.nan_diagnostics(
            problem, times, points, pf, estimate.undefined
        )
        estimate.diagnostics += guards.overflow_diagnostics(problem, self.start, self.end, pf)
        return estimate

    def _samples_steps(self, run: Run) -> bool:
        if self.method == "path-sampling":
            plan, cure = grid.first_plan(self.period, run.rtol), "Use method='outcrossing'."
            grid.refuse_long(plan, self.period.branches[0].u, cure)
            return True
        return self.method == "auto" and not grid.why_not_sampled(self.period, options.RTOL)

    def answer(self, run: Run) -> Estimate:
        if self.steps is not None and self._samples_steps(run):
            alive = None if self.past is None else survival(self.past, run)
            return self.vetted(partial(stepwise.by_path_sampling, self.period, alive, run))
        estimate = self.vetted(
            partial(_over_a_period if self.lasting else _at_an_instant, self, run)
        )
        if self.past is None:
            return estimate
        return given_survival(estimate, survival(self.past, run), self.past.end)


def survival(past: Question, run: Run) -> Estimate:
    """To a third of the target error."""
    if (session := run.costly) is not None and session.handed_over:
        # The first look leaves half of the remaining calls for a closer one.
        run = replace(run, rtol=run.rtol / 3, max_evaluations=session.budget)
        first_look = replace(run, max_evaluations=(session.calls + session.budget) / 2)
    else:
        budget = past.problem.evaluations + (run.max_evaluations if run.costly is None else 5e8)
        first_look = run = replace(run, rtol=run.rtol / 3, max_evaluations=budget, costly=None)
    failed = past.answer(replace(first_look, rtol=0.1))
    if failed.value > 0.3 and failed.method != "upper-bound":
        return unlikely_survival(past.period, run)
    if (failed.std_error or 0.0) > run.rtol * (1 - failed.value) > 0:
        failed = past.answer(replace(run, rtol=run.rtol * (1 - failed.value) / failed.value))
    return replace(failed, value=1 - failed.value)


def _at_an_instant(question: Question, run: Run) -> Estimate:
    solve = AT_AN_INSTANT.get(question.method, samplers.automatic)
    estimate = solve(question.problem, question.start, question.found, run)
    estimate.diagnostics += lagging_diagnostics(question.problem, question.start, question.end)
    return estimate


def _turkstra(question: Question, run: Run) -> Estimate:
    """The worst case of one load varying, while the others keep their values of the start."""
    problem, cases = question.problem, {}
    processes = problem.layout.processes
    if not processes:
        raise OptionError("method='turkstra' combines loads, and this model has no process.")
    for i, leader in enumerate(processes):
        own = problem.freezing([k for k in range(len(processes)) if k not in (i, *leader.drivers)])
        budget = replace(
            run, max_evaluations=own.evaluations + run.max_evaluations / len(processes)
        )
        cases[leader.name] = replace(question, problem=own, method="auto").answer(budget)
        problem.evaluations = own.evaluations
    worst = max(cases.values(), key=lambda case: case.value)
    details = {f"led by {name}": case.value for name, case in cases.items()}
    return replace(worst, method="turkstra", details=details)


def _over_a_period(question: Question, run: Run) -> Estimate:
    period, method = question.period, question.method
    if question.steps is not None:  # the way to fail that governs a step may add little in all
        period = period.with_points(searched(period, question.steps[0], period.end).branches)
    if method in BY_HISTORIES:
        result = BY_HISTORIES[method](period, run)
        if method == "path-sampling" and question.curve:
            return with_early_times(result, period, run)
        return with_least_errors(result)
    if method in BY_OUTCROSSING:
        result = BY_OUTCROSSING[method](period, question.inner, run)
        result.diagnostics += formula_diagnostics(period, result) if question.checked else []
        return result
    if method in counting.METHODS:
        result = counting.upper_bound(period, method, run)
        result.diagnostics += lagging_diagnostics(period.problem, period.start, period.end)
        return result
    if method != "auto":
        result = _turkstra(question, run) if method == "turkstra" else rackwitz_fiessler(period)
        result.diagnostics += rule_diagnostics(period, result)
        return result
    result = over_a_period(period, run)
    if question.curve and result.method in BY_HISTORIES:
        return with_early_times(result, period, run)
    return result


def over_a_period(period: SearchedPeriod, run: Run) -> Estimate:
    """By the most accurate method that applies at a sensible cost."""
    reason = grid.why_not_sampled(period, run.rtol if period.steps is None else options.RTOL)
    if not reason:
        common = is_common(period, grid.first_plan(period, run.rtol), run)
        return BY_HISTORIES["monte-carlo" if common else "path-sampling"](period, run)
    result = outcrossing(period, "auto", run)
    result.diagnostics += formula_diagnostics(period, result)
    note = Diagnostic(
        Code.FORMULA_FALLBACK,
        f"{reason} This is the outcrossing formula instead, which is conservative: too high where "
        "crossings come in clumps.",
    )
    return replace(result, diagnostics=[note, *result.diagnostics])
