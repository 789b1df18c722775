"""Teach surrogates of the external functions, where failure is decided.

Each round finds the design points of the surrogates, and calls the real functions on the failure
surface around them and in the directions that are least known. Those calls first test the
surrogates, and then improve them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.calls.session import BudgetError, Session
from tvreliab.calls.surrogate import fitted
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.search import ray_directions
from tvreliab.instant.undefined import refuse_undefined_median
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import hazard
from tvreliab.paths.anchors import centres
from tvreliab.period.exposure import exposures
from tvreliab.period.scenario import Scenario, scenario

_TESTED, _SIDE = 14, 6  # states in a round: where most of pf comes from, and where little does
_AXES = 40  # up to this many random values, each is first varied on its own


class Fit(NamedTuple):
    """The relative `error` of pf that the last tests showed, and whether they were passed."""

    error: float
    trusted: bool


class _States(NamedTuple):
    u: Array
    t: Array
    on: Array
    mode: Array


def _joined(*parts: _States) -> _States:
    return _States(*map(np.concatenate, zip(*parts, strict=True)))


class _Teacher:
    def __init__(
        self, problem: Problem, start: float, end: float, session: Session, most: float
    ) -> None:
        self.problem, self.start, self.end = problem, start, end
        self.session, self.most = session, most
        self.rng = np.random.default_rng(0)  # so that a second analysis finds its calls cached
        self.visited = np.zeros((1, problem.size))

    def _inputs(self) -> int:
        """How many inputs of the functions vary."""
        tables = self.session.typical.values()
        return sum(int((~(np.ptp(rows, axis=0) == 0)).sum()) for rows in tables)

    def _anywhere(self, u: Array, on: Array) -> _States:
        """At random times, with one of the combinations `on` each."""
        t = self.rng.uniform(self.start, self.end, len(u))
        return _States(u, t, on[self.rng.integers(len(on), size=len(u))], np.zeros(len(u), int))

    def called(self, states: _States) -> Array:
        """The real margins at as many of the states as the budget allows."""
        sites = max(len(self.session.typical), 1)
        margins = [np.zeros((0, len(self.problem.layout.modes)))]
        done = 0
        while count := int(
            min(len(states.u) - done, max(self.most - self.session.calls - sites, 0) // sites)
        ):
            with self.session.exactly():
                try:
                    margins.append(
                        self.problem.margins(*(x[done : done + count] for x in states[:3]))
                    )
                except BudgetError:  # a function that the graph uses more than once
                    self.most = 0
                    break
            done += count
        self.visited = np.vstack([self.visited, states.u[:done]])
        return np.vstack(margins)

    def refit(self) -> None:
        for site, seen in self.session.seen.items():
            rows = np.array([np.frombuffer(key) for key in seen])
            values = np.array(list(seen.values()))
            finite = np.isfinite(values).all(axis=1)
            if not finite.any():
                raise ModelError(
                    f"{site.function.name} gave NaN or infinity wherever it was called."
                )
            self.session.surrogates[site] = fitted(rows[finite], values[finite])

    def begin(self) -> None:
        problem, size = self.problem, self.problem.size
        problem.rehearse(self.start, self.end)
        if self.most < (least := min(self._inputs(), size + 1) + 6):
            raise BudgetError(f"max_evaluations must allow at least {least} calls for this model.")
        refuse_undefined_median(problem, np.unique([self.start, self.end]))
        axes = 3 * np.eye(size)[: size * (size <= _AXES)]
        count = self._inputs() + (6 if len(axes) else 30)
        on = np.vstack(
            [problem.each_on, problem.each_on, self.rng.random((2, len(problem.all_on))) < 0.5]
        )
        scattered = self._anywhere(
            1.5 * self.rng.standard_normal((count, size)), on & problem.each_on
        )
        along = self._anywhere(np.vstack([axes, -axes]), on[:1])
        self.called(_joined(scattered, along._replace(t=0 * along.t + self.end)))
        self.refit()

    def _on_the_surface(self, scene: Scenario) -> _States:
        """About the design points: by their shares of pf, and then more evenly."""
        points: list[Point] = list(scene.branches)
        if scene.span and not self.problem.layout.stationary:
            times = np.linspace(self.start, self.end, 12)
            points += [point for track in scene.follow(times)[:12] for point in track]
        logs = exposures(points, scene.span).log_estimate
        middles = centres(points, np.full(len(points), scene.span))
        chosen = []
        for power, count in ((1.0, _TESTED), (0.25, _SIDE)):
            shares = np.exp(power * (logs - logs.max()))
            levels = (np.arange(count) + self.rng.random()) / count * shares.sum()
            chosen += list(np.cumsum(shares)[:-1].searchsorted(levels))
        t, on, mode = (
            np.array([getattr(points[i], n) for i in chosen]) for n in ("t", "on", "mode")
        )
        u = middles[chosen] + 1.15 * self.rng.standard_normal((len(chosen), self.problem.size))
        for _ in range(5):
            g, du, _ = self.problem.slope(u, t, on, mode)
            way, length = unit(du)
            u = u - np.nan_to_num(ratio(g, length)).clip(-1, 1)[:, None] * way
        lowest = np.nan_to_num(self.problem.margins(u, t, on), nan=-np.inf).argmin(axis=1)
        return _States(u, t, on, np.where(mode < 0, lowest, mode))

    def _unknown(self, scene: Scenario) -> _States:
        """A little beyond the design points' distance, as far as can be from all earlier calls."""
        lead, size = scene.branches[0], self.problem.size
        reach = np.clip(abs(lead.beta) + 1, 3.0, 7.0) if scene.found.points else 6.0
        u = reach * ray_directions(size, lead.alpha, self.rng)
        known = self.visited
        gaps = (dot(u, u)[:, None] - 2 * u @ known.T + dot(known, known)).min(axis=1)
        chosen = []
        for _ in range(min(max(8, self._inputs()), 24, len(u))):
            chosen.append(u[gaps.argmax()])
            gaps = np.minimum(gaps, norm(u - chosen[-1]) ** 2)
        on = np.array([self.problem.each_on, *(branch.on for branch in scene.branches[:4])])
        return self._anywhere(np.array(chosen), on)

    def test(self) -> tuple[Array, bool]:
        """The relative changes of pf that the tests suggest, and whether none was a surprise."""
        problem, scene = self.problem, scenario(self.problem, self.start, self.end)
        states = _joined(self._on_the_surface(scene), self._unknown(scene))
        said, real = problem.margins(*states[:3]), self.called(states)
        if len(real) < _TESTED // 2:
            return np.zeros(0), False
        u, t, on, mode = (x[: min(_TESTED, len(real))] for x in states)
        way, length = unit(-problem.slope(u, t, on, mode).du)
        shift = (said[: len(real)] - real)[np.arange(len(u)), mode] / length
        changes = np.nan_to_num(shift * hazard(dot(u, way).clip(-3, 10)), nan=1.0).clip(-3, 3)
        usual = problem.margins(
            self.rng.standard_normal((200, problem.size)), self.end, problem.each_on
        )
        low, high = np.quantile(np.nan_to_num(usual), [0.16, 0.84], axis=0)
        expected = np.maximum(0.5 * said, 0.0) + 0.125 * (high - low)
        said, expected = said[: len(real)], expected[: len(real)]
        surprises = (said > 0) & ~(said - real <= expected)
        calm = len(real) == len(states.u) and bool(scene.found.points) and not surprises.any()
        return changes, calm


def _error(changes: Array) -> float:
    if not len(changes):
        return np.inf
    effects = np.expm1(changes)
    return float(np.hypot(effects.mean(), 2 * effects.std() / np.sqrt(len(effects))))


def learn(
    problem: Problem,
    start: float,
    end: float,
    session: Session,
    tolerance: float,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Fit:
    """Set the session's surrogates. They are trusted once two rounds in a row have tested well."""
    budget = session.budget
    teacher = _Teacher(problem, start, end, session, budget)
    teacher.begin()
    teacher.most = min(
        budget, max(0.4 * budget, 400), 500 + min(3 * session.calls, 500 + session.calls)
    )
    last, was_calm, error = np.zeros(0), False, np.inf
    errors: list[float] = []
    for _ in range(40):
        before = session.calls
        changes, calm = teacher.test()
        if len(changes):
            error = _error(changes)
        if calm and was_calm and (both := _error(np.append(last, changes))) < tolerance:
            return Fit(max(both, error), True)
        errors.append(error)
        stuck = len(errors) > 6 and min(errors[-4:]) > max(5 * tolerance, 0.6 * min(errors[:-4]))
        if stuck or (session.calls == before and not calm):
            break
        teacher.refit()
        last, was_calm = changes, calm
        progress(session.calls / teacher.most)
    return Fit(error, False)
