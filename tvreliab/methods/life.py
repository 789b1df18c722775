"""The life of a model: from histories, and by the outcrossing formula where those are too long."""

from dataclasses import replace
from functools import partial

import numpy as np

from tvreliab.checks import guards
from tvreliab.checks.premises import clumped, lagging_diagnostics
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    about,
    one_of_each,
)
from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle import ageing, clumps, correction, sampled_life
from tvreliab.lifecycle.distributions import Tabulated
from tvreliab.lifecycle.hazards import Hazards, Marks, tables_of
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.refinement import detailed
from tvreliab.lifecycle.tabling import formula_moments, later_hazards, tabulated
from tvreliab.methods.choice import Question, survival
from tvreliab.methods.survival import refuse_contradiction
from tvreliab.period.exposure import activity
from tvreliab.period.search import SearchedPeriod, search_period
from tvreliab.results.display import diagnostic_fields

_ROUGH_MEAN = 0.05  # the relative error of a mean life that warns
_MINOR = 0.02  # a share of the crossings whose timing does not matter
_OFF = 0.1  # by which a named formula may miss the sampled hazard without a warning
_MANY_AT_ONCE = 0.05  # failing at the start, from which the formula's time nodes are too coarse
_TAIL_HAZARDS = np.log([1e3, 1e5])  # where the tail's power is read: 1e-3 and 1e-5 are left
_HEAVY = 2.7  # a power that sampling cannot tell from 2
_ENDLESS = Diagnostic(
    Code.MEAN_LIFE_INFINITE,
    "The mean lifetime is infinite, or set by the very strongest structures, so failure_rate is "
    "given as 0. Judge the design by cdf, laplace or tv.annual_reliability.",
)


def refuse_timeless(problem: Problem) -> None:
    if not problem.layout.time_variant:
        raise OptionError(
            "Nothing in this model varies in time, so it fails at once or never. Use "
            "failure_probability."
        )


def chance_of_surviving(problem: Problem, today: float, run: Run) -> Estimate:
    """From time zero to `today`."""
    if not today:
        return Estimate(1.0, "none", 0.0)
    guards.check_model(problem, 0.0, today)
    alive = survival(Question(problem, 0.0, today, True, "auto", "auto"), run)
    refuse_contradiction(alive, problem.origin + today)
    texts = alive.diagnostics if alive.value < 0.99 else []
    return replace(alive, diagnostics=about("the service history", texts))


def _result(
    table: Tabulated,
    mean: float,
    std: float,
    error: float | None,
    method: str,
    diagnostics: list[Diagnostic],
) -> Lifetime:
    if not np.isfinite(mean):
        diagnostics, error = [*diagnostics, _ENDLESS], None
    elif error is not None and error > _ROUGH_MEAN * mean:
        diagnostics = [
            *diagnostics,
            Diagnostic(
                Code.RTOL_MISSED, f"The mean lifetime has a relative error of {error / mean:.0%}."
            ),
        ]
    return Lifetime(
        mean=mean,
        std=std,
        std_error=error,
        method=method,
        **diagnostic_fields(one_of_each(diagnostics)),  # the stages of a life repeat them
        _distribution=table,
    )


def _cut_short(problem: Problem, end: float, left: float) -> list[Diagnostic]:
    if left <= 1e-3:
        return []
    end += problem.origin
    return [
        Diagnostic(
            Code.LIFE_EXTRAPOLATED,
            f"The life was followed only to time {end:.6g}, which {left:.1%} survive. After that, the "
            "hazard is taken to stay as it is, so the mean, the transform and the later probabilities "
            f"may be far too optimistic. Rely on cdf up to {end:.6g} only, and use "
            "tv.failure_probability for a longer period. If evaluations ran out, a larger rtol follows "
            "the life further.",
        )
    ]


def _heavy_tail(hazards: Hazards) -> list[Diagnostic]:
    """If survival falls as t^-a, the std is infinite up to a = 2, and the mean up to a = 1."""
    since, total = hazards.times - hazards.times[0], hazards.total - hazards.total[0]
    early, late = np.interp(_TAIL_HAZARDS, total, since)
    power = float(np.ptp(_TAIL_HAZARDS) / np.log(late / early)) if late > early > 0 else np.inf
    if power > _HEAVY:
        return []
    what = "The mean and the std rest" if power < _HEAVY / 2 else "The std rests"
    return [
        Diagnostic(
            Code.HEAVY_TAIL,
            f"The longest lives thin out only as t^-{power:.1f}. {what} on the last few of them, and "
            "may be far off, or infinite in truth.",
        )
    ]


def _model_diagnostics(period: SearchedPeriod, pf: float) -> list[Diagnostic]:
    problem, points = period.problem, period.found.points
    diagnostics = guards.nan_diagnostics(problem, [period.start, period.end], points, pf)
    return diagnostics + guards.overflow_diagnostics(problem, 0.0, period.end, pf)


def _followed(problem: Problem, level: str, run: Run) -> tuple[ageing.Life, list[Diagnostic]]:
    life = detailed(ageing.follow(problem, level, run, partial(guards.check_model, problem)), run)
    left, end = life.cohort.weights @ life.lives.alive[:, -1], float(life.lives.times[-1])
    diagnostics = life.diagnostics + (
        _cut_short(problem, end, float(left)) if life.open_ended else []
    )
    return life, diagnostics + lagging_diagnostics(problem, 0.0, life.period.end)


def _unmeasured(problem: Problem, ratios: list[correction.Ratio]) -> list[Diagnostic]:
    """Where a clump is too long for a window, the formula's premises are checked instead."""
    for ratio in ratios:
        if not ratio.whole:
            end = (
                ratio.age if not problem.layout.stationary else min(ratio.age, 1e3 * ratios[0].age)
            )
            guards.check_model(problem, 0.0, end)
            if clumped(search_period(problem, 0.0, end)):
                return [
                    Diagnostic(
                        Code.CLUMPED_CROSSINGS,
                        "Crossings come in clumps that are too long to sample. The outcrossing formula "
                        "counts each crossing, so the life may be several times too short, from about "
                        f"time {problem.origin + ratios[0].age:.6g} on.",
                    )
                ]
    return []


def _spread_redraws(period: SearchedPeriod, since: float) -> list[Diagnostic]:
    """The formula smooths out the steps in the cdf of a regular sequence."""
    problem = period.problem
    regular = problem.layout.regular
    crossings = activity(period.branches[:8])[1]
    if not (crossings[:, regular].sum(axis=1) > _MINOR * crossings.sum(axis=1)).any():
        return []
    interval = 1 / problem.rates(np.zeros((1, problem.size)), 0.0).rate[0, regular].min()
    return [
        Diagnostic(
            Code.REDRAWS_AVERAGED,
            f"The formula spreads a sequence's redraws, {interval:.3g} apart, evenly over time. So cdf "
            f"may count one too many, which is 5% or more before time "
            f"{problem.origin + 20 * interval:.6g}. tv.failure_probability takes each at its own time.",
        )
    ] * bool(since < 20 * interval)


def by_formula(
    problem: Problem, today: float, level: str, run: Run
) -> tuple[Lifetime, ageing.Life]:
    """Uncorrected, as a named method. Windows of histories check it early and late."""
    life, diagnostics = _followed(problem, level, run)
    ratios = clumps.measured(
        life, today, replace(run, rtol=0.05), partial(guards.check_model, problem)
    )
    off = [own for own in ratios if abs(np.log(own.value)) > _OFF + 2.5 * own.error]
    if off:
        worst = max(off, key=lambda own: abs(np.log(own.value)))
        cause = "Crossings come in clumps" if worst.value < 1 else "The formula is unreliable here"
        diagnostics.append(
            Diagnostic(
                Code.APPROXIMATION_CONTRADICTED,
                f"{cause}: about time {problem.origin + worst.age:.6g}, the outcrossing formula's "
                f"hazard is {1 / worst.value:.2g} times that of sampled histories. Use method='auto'.",
            )
        )
    else:
        diagnostics += _unmeasured(problem, ratios)
    table = tabulated(life.lives, life.cohort.weights)
    first = float(-np.expm1(-table.cumulative_hazard(np.array([life.period.end]))[0]))
    guards.check_model(problem, 0.0, life.period.end)
    diagnostics += _spread_redraws(life.period, 0.0) + _model_diagnostics(life.period, first)
    if today:
        start = Hazards(np.array([today]), *np.zeros((3, 1)))
        return _spliced(start, Marks(*np.zeros((4, 0))), life, [], "outcrossing", diagnostics), life
    return _result(
        table, *formula_moments(life.lives, life.cohort), "outcrossing", diagnostics
    ), life


def _since_the_first(hazards: Hazards) -> Hazards:
    return hazards._replace(times=hazards.times - hazards.times[0])


def _spliced(
    early: Hazards,
    marks: Marks,
    life: ageing.Life,
    ratios: list[correction.Ratio],
    method: str,
    diagnostics: list[Diagnostic],
) -> Lifetime:
    """The `early` part of a life, and after it the hazard of the formula's survivors."""
    lives, today, switch = correction.corrected(life.lives, ratios), early.times[0], early.times[-1]
    later = later_hazards(tabulated(lives, life.cohort.weights), switch)
    of_ratio = correction.factors(ratios, later.times)[1] * later.steps
    later = later._replace(biases=np.hypot(later.biases, of_ratio))
    hazards = _since_the_first(early.joined(later))
    table = tables_of(hazards, marks._replace(edges=np.append(marks.edges, later.times - today)))
    whole_mean, whole_std, of_formula = formula_moments(lives, life.cohort)
    times, chances = (own[:-1] for own in table.atoms)
    mean = float(chances @ times) if np.isfinite(whole_mean) else np.inf
    std = float(np.sqrt(chances @ (times - mean) ** 2)) if np.isfinite(whole_std) else np.inf
    # An error in the hazard of every structure stretches all their lives by as much.
    of_ratios = np.average(
        correction.factors(ratios, today + times)[1], weights=chances * times + 1e-300
    )
    relative = np.linalg.norm([(of_formula or 0.0) / whole_mean, of_ratios, early.errors[-1]])
    return _result(table, mean, std, mean * float(relative), method, diagnostics)


def by_histories(problem: Problem, today: float, run: Run) -> Lifetime:
    """The time from `today` to failure, in a problem whose service history begins at zero."""
    check = partial(guards.check_model, problem)
    check(0.0, 0.0)
    if not today and clumps.is_exact(problem):  # it is then the sharper, and far the quicker
        exact = by_formula(problem, 0.0, "auto", replace(run, rtol=run.rtol / 2))[0]
        if exact.cdf(problem.origin) < _MANY_AT_ONCE:
            return exact
    alive = chance_of_surviving(problem, today, run)
    life = sampled_life.follow(problem, today, alive, run, check)
    diagnostics, hazards = [*alive.diagnostics, *life.diagnostics], life.hazards
    if life.periods:
        first = life.periods[0]
        check(0.0, first.end)
        diagnostics += _model_diagnostics(
            first, float(hazards.steps[hazards.times <= first.end].sum())
        )
    if life.ending == "too long":
        run = replace(run, max_evaluations=problem.evaluations + run.max_evaluations / 2)
        formula, more = _followed(problem, "auto", replace(run, rtol=run.rtol / 2))
        ratios = clumps.measured(formula, life.end, run, check)
        diagnostics += (
            more + _unmeasured(problem, ratios) + _spread_redraws(formula.period, life.end)
        )
        if life.periods:
            return _spliced(
                hazards,
                life.marks(),
                formula,
                ratios,
                "path-sampling, then outcrossing",
                diagnostics,
            )
        at_start = tabulated(formula.lives, formula.cohort.weights).first * (not today)
        start = Hazards(np.array([today]), np.array([at_start]), *np.zeros((2, 1)))
        return _spliced(
            start, Marks(*np.zeros((4, 0))), formula, ratios, "outcrossing", diagnostics
        )
    if life.ending == "cut short":
        diagnostics += _cut_short(problem, life.end, life.left)
        life.go_on_with(max(hazards.last_hazard(), 1e-6 / (life.end - today)))
    hazards = life.hazards
    table = tables_of(_since_the_first(hazards), life.marks())
    if life.ending == "never":
        return _result(table, np.inf, np.inf, None, "path-sampling", diagnostics)
    times, chances = (own[:-1] for own in table.atoms)
    mean = float(chances @ times)
    std = float(np.sqrt(chances @ (times - mean) ** 2))
    diagnostics += _heavy_tail(hazards)
    return _result(table, mean, std, hazards.mean_error(), "path-sampling", diagnostics)
