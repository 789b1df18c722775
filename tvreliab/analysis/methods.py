"""Choose and run a method for a failure probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tvreliab.analysis import guards
from tvreliab.analysis.premises import formula_doubts, lagging_doubts, rule_doubts
from tvreliab.analysis.updating import tail_doubts
from tvreliab.classical import counting
from tvreliab.classical.borges import rackwitz_fiessler
from tvreliab.classical.nested_form import nested_form
from tvreliab.crossing.laplace import laplace
from tvreliab.crossing.nested import outcrossing, upper_bound
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.approximations import approximate
from tvreliab.instant.estimate import Estimate, Run, interval_of
from tvreliab.instant.exploration import instant_survey
from tvreliab.instant.search import Survey, survey
from tvreliab.paths import first_passage, grid
from tvreliab.paths.plain import is_common
from tvreliab.period.scenario import Scenario, Window, scenario

AT_AN_INSTANT: dict[str, Callable[[Problem, float, Survey, Run], Estimate]] = {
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

    With a `window`, the time from `start` is a service history.
    """

    problem: Problem
    start: float
    end: float
    lasting: bool
    method: str
    inner: str
    window: Window | None = None
    checked: bool = True  # whether the outcrossing formula is compared with sampled histories

    @cached_property
    def scene(self) -> Scenario:
        return replace(scenario(self.problem, self.start, self.end), window=self.window)

    @cached_property
    def past(self) -> "Question | None":
        """Failure during the service history."""
        return self.window and replace(self, end=self.window.survived, window=None)

    @cached_property
    def found(self) -> Survey:
        if self.lasting:
            return self.scene.found
        if self.method in ("auto", "subset", "monte-carlo"):
            return survey(self.problem, np.array([self.start]))
        return instant_survey(self.problem, self.start)

    def vetted(self, solve: Callable[[], Estimate]) -> Estimate:
        """The estimate, with the doubts that apply to any method."""
        problem, times, points = self.problem, [self.start, self.end], self.found.points
        with guards.blaming_nan(problem, times, points):
            estimate = solve()
        if estimate.std_error is None or estimate.method == "upper-bound":
            estimate.warnings += tail_doubts(points)
        pf = estimate.value
        estimate.warnings += guards.nan_doubts(problem, times, points, pf, estimate.undefined)
        estimate.warnings += guards.overflow_doubts(problem, self.start, self.end, pf)
        return estimate

    def answer(self, run: Run) -> Estimate:
        estimate = self.vetted(
            partial(_over_a_period if self.lasting else _at_an_instant, self, run)
        )
        return estimate if self.past is None else _given_survival(estimate, self.past, run)


def _given_survival(joint: Estimate, past: Question, run: Run) -> Estimate:
    """Divide by the probability of surviving, found to a third of the target error."""
    run = replace(run, max_evaluations=past.problem.evaluations + run.max_evaluations)
    failed = past.answer(replace(run, rtol=0.1))
    if (failed.std_error or 0.0) > run.rtol / 3 * (1 - failed.value) > 0:
        failed = past.answer(replace(run, rtol=run.rtol / 3 * (1 - failed.value) / failed.value))
    alive = 1 - failed.value
    if not alive > 1e-6:
        raise ConvergenceError(
            f"By method={failed.method!r}, the structure is all but certain to fail before time "
            f"{past.end:g}, so its survival contradicts the model. Check the loads and resistances."
        )
    result = replace(joint, value=min(joint.value / alive, 1.0))
    if joint.std_error is not None:
        error = np.hypot(joint.std_error, result.value * (failed.std_error or 0.0))
        result.std_error = float(error / alive)
        result.interval = interval_of(result.value, result.std_error)
        if not joint.value and joint.interval:
            result.interval = 0.0, min(joint.interval[1] / alive, 1.0)
    result.curve, result.curve_error = (
        None if x is None else x / alive for x in (joint.curve, joint.curve_error)
    )
    if failed.value > 0.01:
        result.warnings += [f"For the service history: {text}" for text in failed.warnings]
    return result


def _at_an_instant(question: Question, run: Run) -> Estimate:
    solve = AT_AN_INSTANT.get(question.method, samplers.automatic)
    estimate = solve(question.problem, question.start, question.found, run)
    estimate.warnings += lagging_doubts(question.problem, question.start, question.end)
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
    scene, method = question.scene, question.method
    if method in BY_HISTORIES:
        return BY_HISTORIES[method](scene, run)
    if method in BY_OUTCROSSING:
        result = BY_OUTCROSSING[method](scene, question.inner, run)
        result.warnings += formula_doubts(scene, result) if question.checked else []
        return result
    if method in counting.METHODS:
        result = counting.upper_bound(scene, method, run)
        result.warnings += lagging_doubts(scene.problem, scene.start, scene.end)
        return result
    if method != "auto":
        result = _turkstra(question, run) if method == "turkstra" else rackwitz_fiessler(scene)
        result.warnings += rule_doubts(scene, result)
        return result
    plan = grid.first_plan(scene, run.rtol)
    points = grid.points_in(plan, scene.branches[0].u)
    reason = grid.obstacle(plan)
    if points <= grid.AUTO_POINTS and not reason:
        common = is_common(scene, plan, run)
        return BY_HISTORIES["monte-carlo" if common else "path-sampling"](scene, run)
    result = outcrossing(scene, question.inner, run)
    result.warnings += formula_doubts(scene, result)
    reason = reason or (
        f"One history has about {points:.2g} check points, and method='auto' samples histories of "
        f"up to {grid.AUTO_POINTS:,}."
    )
    note = (
        f"{reason} This is the outcrossing formula instead, which is conservative: too high where "
        "crossings come in clumps."
    )
    return replace(result, warnings=[note, *result.warnings])
