"""Choose and run a method for a failure probability.

A `Question` says what is asked of a problem. It searches for the design points once, hands them to
the method, and adds the diagnostics that apply to any method. With a service history, the method
finds the probability of surviving and then failing, which is divided by that of surviving.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tvreliab.checks import options
from tvreliab.checks.premises import formula_diagnostics, lagging_diagnostics, rule_diagnostics
from tvreliab.checks.results import probability_diagnostics
from tvreliab.checks.undefined_g import blaming_nan
from tvreliab.classical import counting
from tvreliab.classical.borges import rackwitz_fiessler
from tvreliab.classical.nested_form import nested_form
from tvreliab.crossing.laplace import laplace
from tvreliab.crossing.nested import outcrossing, upper_bound
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.approximations import approximate
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.search import DesignPointSet, find_design_points
from tvreliab.methods import stepwise
from tvreliab.methods.survival import (
    MANY_FAIL,
    SURVIVAL_RTOL_DIVISOR,
    given_survival,
    unlikely_survival,
)
from tvreliab.methods.updating import tail_diagnostics
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Component
from tvreliab.paths import first_passage, grid
from tvreliab.paths.by_step import searched
from tvreliab.paths.early import with_early_times, with_least_errors
from tvreliab.paths.plain import is_common
from tvreliab.period.search import SearchedPeriod, Window, search_period

# The usual budgets, in evaluations of g. They end a hopeless run, and few others meet them. Each
# check point of a history counts as an evaluation, so histories get more.
BUDGET = 5e7
HISTORY_BUDGET = 5e8

_FIRST_LOOK_RTOL = 0.1  # enough to tell how closely failure in a service history must be known


def _form(problem: Problem, t: float, design_points: DesignPointSet, run: Run) -> Estimate:
    return approximate(problem, t, design_points).estimate


def _sorm(problem: Problem, t: float, design_points: DesignPointSet, run: Run) -> Estimate:
    return approximate(problem, t, design_points, "hohenbichler").estimate


def _monte_carlo(problem: Problem, t: float, design_points: DesignPointSet, run: Run) -> Estimate:
    return samplers.monte_carlo(problem, t, run)


# The methods by family. A new one also needs its name in `hints.Method`.
AT_AN_INSTANT: dict[str, Callable[[Problem, float, DesignPointSet, Run], Estimate]] = {
    "auto": samplers.automatic,
    "form": _form,
    "sorm": _sorm,
    "importance": samplers.importance,
    "subset": samplers.subset,
    "monte-carlo": _monte_carlo,
}
BY_HISTORIES: dict[str, Callable[[SearchedPeriod, Run], Estimate]] = {
    "path-sampling": first_passage.path_sampling,
    "monte-carlo": first_passage.monte_carlo,
}
BY_OUTCROSSING: dict[str, Callable[[SearchedPeriod, str, Run], Estimate]] = {
    "outcrossing": outcrossing,
    "laplace": laplace,
    "nested-form": nested_form,
    "upper-bound": upper_bound,
}
BY_RULE = (*counting.METHODS, "rackwitz-fiessler", "turkstra")  # these know of no service history
OVER_A_PERIOD = ("auto", *BY_HISTORIES, *BY_OUTCROSSING, *BY_RULE)
METHODS = tuple(dict.fromkeys([*AT_AN_INSTANT, *OVER_A_PERIOD]))

# The methods that have no use for `rtol`.
NOT_SAMPLED = ("form", "sorm", *counting.METHODS, "rackwitz-fiessler")
# Those that explore normal space for themselves, so that a rough search for design points will do.
_EXPLORING = ("auto", "subset", "monte-carlo")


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
        """The period with its design points. They are searched for on first use."""
        period = search_period(self.problem, self.start, self.end)
        design_points = self._with_leads(period.design_points)
        return replace(period, design_points=design_points, window=self.window, steps=self.steps)

    @cached_property
    def design_points(self) -> DesignPointSet:
        """The design points of the period or of the instant."""
        if self.known:
            return self.known
        if self.lasting:
            return self.period.design_points
        if self.method in _EXPLORING:
            design_points = find_design_points(self.problem, np.array([self.start]), rough=True)
        else:
            design_points = instant_design_points(self.problem, self.start)
        return self._with_leads(design_points)

    def _with_leads(self, design_points: DesignPointSet) -> DesignPointSet:
        return replace(design_points, explored=[*design_points.explored, *self.leads])

    @cached_property
    def past(self) -> "Question | None":
        """The question of failure during the service history, if there is one."""
        if self.window is None:
            return None
        return replace(self, end=self.window.survived, window=None, steps=None, curve=False)

    def answer(self, run: Run) -> Estimate:
        """The probability of failure, given survival of any service history."""
        if self.steps is not None and self._samples_each_step(run):
            alive = None if self.past is None else survival(self.past, run)
            return self.vetted(partial(stepwise.by_path_sampling, self.period, alive, run))
        solve = _answer_for_a_period if self.lasting else _answer_for_an_instant
        estimate = self.vetted(partial(solve, self, run))
        if self.past is None:
            return estimate
        return given_survival(estimate, survival(self.past, run), self.past.end)

    def vetted(self, solve: Callable[[], Estimate]) -> Estimate:
        """The estimate that `solve` gives, with the diagnostics that apply to any method."""
        problem = self.problem
        ends = [self.start, self.end]
        points = self.design_points.points
        with blaming_nan(problem, ends, points):
            estimate = solve()
        if estimate.std_error is None or estimate.method == "upper-bound":
            estimate.diagnostics += tail_diagnostics(points)
        estimate.diagnostics += probability_diagnostics(
            problem, self.start, self.end, points, estimate.value, estimate.undefined
        )
        return estimate

    def _samples_each_step(self, run: Run) -> bool:
        """Whether path sampling serves the steps. By name, it refuses too long a history."""
        if self.method == "path-sampling":
            plan = grid.first_plan(self.period, run.rtol)
            grid.refuse_long(plan, self.period.branches[0].u, "Use method='outcrossing'.")
            return True
        return self.method == "auto" and not grid.why_not_sampled(self.period, options.RTOL)


def survival(past: Question, run: Run) -> Estimate:
    """The probability 1 - pf of surviving the period of `past`, to a third of `run.rtol`.

    Its relative error is that of pf times pf / (1 - pf). So a first, rough look at pf is usually
    enough, and otherwise tells how closely to look again.
    """
    run = replace(run, rtol=run.rtol / SURVIVAL_RTOL_DIVISOR)
    session = run.costly
    if session is not None and session.handed_over:
        # The samples call a costly function. The first look leaves half of the remaining calls.
        run = replace(run, max_evaluations=session.budget)
        first_budget = (session.calls + session.budget) / 2
    else:
        # A surrogate that passed its tests is cheap, so the budget of calls does not hold for it.
        allowance = run.max_evaluations if session is None else HISTORY_BUDGET
        run = replace(run, max_evaluations=past.problem.evaluations + allowance, costly=None)
        first_budget = run.max_evaluations

    failed = past.answer(replace(run, rtol=_FIRST_LOOK_RTOL, max_evaluations=first_budget))
    if failed.value > MANY_FAIL and failed.method != "upper-bound":
        return unlikely_survival(past.period, run)
    allowed_error = run.rtol * (1 - failed.value)
    if 0 < allowed_error < (failed.std_error or 0.0):
        failed = past.answer(replace(run, rtol=allowed_error / failed.value))
    return replace(failed, value=1 - failed.value)


def over_a_period(period: SearchedPeriod, run: Run) -> Estimate:
    """pf by the most accurate method that applies at a sensible cost: this is `method="auto"`."""
    obstacle = grid.why_not_sampled(period, run.rtol if period.steps is None else options.RTOL)
    if not obstacle:
        failure_is_common = is_common(period, grid.first_plan(period, run.rtol), run)
        return BY_HISTORIES["monte-carlo" if failure_is_common else "path-sampling"](period, run)
    estimate = outcrossing(period, "auto", run)
    estimate.diagnostics += formula_diagnostics(period, estimate)
    fallback = Diagnostic(
        Code.FORMULA_FALLBACK,
        f"{obstacle} This is the outcrossing formula instead, which is conservative: too high "
        "where crossings come in clumps.",
    )
    return replace(estimate, diagnostics=[fallback, *estimate.diagnostics])


def _answer_for_an_instant(question: Question, run: Run) -> Estimate:
    # A method for periods comes here if its period has no length.
    solve = AT_AN_INSTANT.get(question.method, samplers.automatic)
    estimate = solve(question.problem, question.start, question.design_points, run)
    estimate.diagnostics += lagging_diagnostics(question.problem, question.start, question.end)
    return estimate


def _answer_for_a_period(question: Question, run: Run) -> Estimate:
    """Run the method that was asked for, with the check that suits its family."""
    period = question.period
    method = question.method
    if question.steps is not None:  # the way to fail that governs a step may add little in all
        period = period.with_points(searched(period, question.steps[0], period.end).branches)

    if method == "auto":
        estimate = over_a_period(period, run)
        if question.curve and estimate.method in BY_HISTORIES:
            return with_early_times(estimate, period, run)
        return estimate
    if method in BY_HISTORIES:
        estimate = BY_HISTORIES[method](period, run)
        if question.curve and method == "path-sampling":
            return with_early_times(estimate, period, run)
        return with_least_errors(estimate)

    if method in BY_OUTCROSSING:
        estimate = BY_OUTCROSSING[method](period, question.inner, run)
        if question.checked:
            estimate.diagnostics += formula_diagnostics(period, estimate)
    elif method in counting.METHODS:
        estimate = counting.upper_bound(period, method, run)
        estimate.diagnostics += lagging_diagnostics(period.problem, period.start, period.end)
    else:
        estimate = _turkstra(question, run) if method == "turkstra" else rackwitz_fiessler(period)
        estimate.diagnostics += rule_diagnostics(period, estimate)
    return estimate


def _turkstra(question: Question, run: Run) -> Estimate:
    """Turkstra's rule: the worst case of one load varying, while the others stay as they start.

    The processes that drive the leading load's parameters vary with it. Each case is a question of
    its own, with an equal share of the budget.
    """
    problem = question.problem
    processes = problem.layout.processes
    if not processes:
        raise OptionError("method='turkstra' combines loads, and this model has no process.")
    cases = {}
    for index, leader in enumerate(processes):
        varying = (index, *leader.drivers)
        case = problem.freezing([k for k in range(len(processes)) if k not in varying])
        budget = case.evaluations + run.max_evaluations / len(processes)
        case_run = replace(run, max_evaluations=budget)
        cases[leader.name] = replace(question, problem=case, method="auto").answer(case_run)
        problem.evaluations = case.evaluations
    worst = max(cases.values(), key=lambda estimate: estimate.value)
    details = {f"led by {name}": estimate.value for name, estimate in cases.items()}
    return replace(worst, method="turkstra", details=details)
