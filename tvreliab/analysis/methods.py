"""Choose and run a method for a failure probability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvreliab.analysis import guards
from tvreliab.analysis.premises import formula_doubts, lagging_doubts
from tvreliab.analysis.updating import tail_doubts
from tvreliab.crossing.laplace import laplace
from tvreliab.crossing.nested import outcrossing, upper_bound
from tvreliab.errors import ConvergenceError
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
BY_OUTCROSSING = {"outcrossing": outcrossing, "laplace": laplace, "upper-bound": upper_bound}
BY_HISTORIES = {
    "path-sampling": first_passage.path_sampling,
    "monte-carlo": first_passage.monte_carlo,
}
METHODS = tuple({**AT_AN_INSTANT, **BY_HISTORIES, **BY_OUTCROSSING})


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

    def answer(self, run: Run) -> Estimate:
        problem, times, points = self.problem, [self.start, self.end], self.found.points
        with guards.blaming_nan(problem, times, points):
            if self.lasting:
                estimate = _over_a_period(self.scene, self.method, self.inner, run)
            else:
                solve = AT_AN_INSTANT.get(self.method, samplers.automatic)
                estimate = solve(problem, self.start, self.found, run)
                estimate.warnings += lagging_doubts(problem, *times)
        if estimate.std_error is None or estimate.method == "upper-bound":
            estimate.warnings += tail_doubts(points)
        estimate.warnings += guards.nan_doubts(
            problem, times, points, estimate.value, estimate.undefined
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


def _over_a_period(scene: Scenario, method: str, inner: str, run: Run) -> Estimate:
    if method in BY_OUTCROSSING:
        result = BY_OUTCROSSING[method](scene, inner, run)
        result.warnings += formula_doubts(scene, result)
        return result
    if method != "auto":
        return BY_HISTORIES[method](scene, run)
    plan = grid.first_plan(scene, run.rtol)
    points = grid.points_in(plan, scene.branches[0].u)
    if points <= grid.AUTO_POINTS:
        common = is_common(scene, plan, run)
        return BY_HISTORIES["monte-carlo" if common else "path-sampling"](scene, run)
    result = _over_a_period(scene, "outcrossing", inner, run)
    note = (
        f"One history has about {points:.2g} check points, and method='auto' samples histories of "
        f"up to {grid.AUTO_POINTS:,}. This is the outcrossing formula instead, which is "
        "conservative: too high where crossings come in clumps."
    )
    return replace(result, warnings=[note, *result.warnings])
