"""The life of a model: from histories, and by the outcrossing formula where those are too long.

`by_histories` is the default method. It samples the life for as long as it can afford to, and then
splices on the formula's hazard, corrected for clumps. `by_formula` is the formula as it stands, for
the user who names it. Both give a `Lifetime` that counts from zero: the caller puts it on the
model's clock. A warning's times are on that clock already, by `problem.origin`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tvreliab.checks.parameters import check_model
from tvreliab.checks.premises import clumped, lagging_diagnostics
from tvreliab.checks.results import probability_diagnostics
from tvreliab.diagnostics import Code, Diagnostic, about, one_of_each
from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.ageing import Life, follow_formula
from tvreliab.lifecycle.clump_correction import SIGNIFICANT, HazardRatio, corrected, typical_factors
from tvreliab.lifecycle.clumps import formula_is_exact, measure_ratios
from tvreliab.lifecycle.distributions import Atoms, Tabulated, cdf_of
from tvreliab.lifecycle.formula_refinement import refined
from tvreliab.lifecycle.formula_table import Moments, formula_moments, later_hazards, tabulated
from tvreliab.lifecycle.hazards import Hazards, SlopeTimes, distribution_of
from tvreliab.lifecycle.life_table import Ending, SampledLife
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.sampled_life import sample_life
from tvreliab.lifecycle.time_scales import WORTH_A_WARNING
from tvreliab.methods.choice import Question, survival
from tvreliab.methods.survival import refuse_contradiction
from tvreliab.numeric.arrays import TINY
from tvreliab.period.exposure import activity
from tvreliab.period.search import SearchedPeriod, search_period
from tvreliab.results.display import diagnostic_fields

_MANY_AT_ONCE = 0.05  # failing at the start, from which the formula's time nodes are too coarse
_ALL_BUT_SURE = 0.99  # a chance of surviving a history, above which its error cannot matter
_LEAST_HAZARD = 1e-6  # over the age, after a life that was cut short, so that its table has an end

# Warnings.
_ROUGH_MEAN = 0.05  # the relative error of a mean life that warns
_CHECK_RTOL = 0.05  # of the windows that check a named formula: half of what it may miss them by
_ALLOWED_MISS = 0.1  # in the log of the hazard, beyond the sampling error
_LONGEST_CHECK = 1e3  # times the first age: a stationary model shows nothing new in a longer period
_LEADING_BRANCHES = 8  # design points at which the part of a regular load is looked at
_MINOR = 0.02  # a share of the crossings whose timing does not matter
_MANY_REDRAWS = 20  # after so many, one more changes the cdf by under 5%
_TAIL_HAZARDS = np.log([1e3, 1e5])  # where the tail's power is read: 1e-3 and 1e-5 are left
_HEAVY = 2.7  # a power that sampling cannot tell from 2, at which the std is infinite

_INFINITE_MEAN = Diagnostic(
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
    """The probability of no failure from time zero to `today`."""
    if not today:
        return Estimate(1.0, "none", 0.0)
    check_model(problem, 0.0, today)
    alive = survival(Question(problem, 0.0, today, True, "auto", "auto"), run)
    refuse_contradiction(alive, problem.origin + today)
    diagnostics = alive.diagnostics if alive.value < _ALL_BUT_SURE else []
    return replace(alive, diagnostics=about("the service history", diagnostics))


def _extrapolation_diagnostics(problem: Problem, end: float, surviving: float) -> list[Diagnostic]:
    """For a life that was followed only to `end`."""
    if surviving <= WORTH_A_WARNING:
        return []
    end += problem.origin
    return [
        Diagnostic(
            Code.LIFE_EXTRAPOLATED,
            f"The life was followed only to time {end:.6g}, which {surviving:.1%} survive. After "
            "that, the hazard is taken to stay as it is, so the mean, the transform and the later "
            f"probabilities may be far too optimistic. Rely on cdf up to {end:.6g} only, and use "
            "tv.failure_probability for a longer period. If evaluations ran out, a larger rtol "
            "follows the life further.",
        )
    ]


def _tail_diagnostics(hazards: Hazards) -> list[Diagnostic]:
    """If survival falls as t^-a, the std is infinite up to a = 2, and the mean up to a = 1."""
    ages = hazards.times - hazards.times[0]
    early, late = np.interp(_TAIL_HAZARDS, hazards.total - hazards.total[0], ages)
    power = float(np.ptp(_TAIL_HAZARDS) / np.log(late / early)) if late > early > 0 else np.inf
    if power > _HEAVY:
        return []
    what = "The mean and the std rest" if power < _HEAVY / 2 else "The std rests"
    return [
        Diagnostic(
            Code.HEAVY_TAIL,
            f"The longest lives thin out only as t^-{power:.1f}. {what} on the last few of them, "
            "and may be far off, or infinite in truth.",
        )
    ]


def _model_diagnostics(period: SearchedPeriod, pf: float) -> list[Diagnostic]:
    """Whether g is undefined or overflows in the first stage, in which the share `pf` fails."""
    points = period.design_points.points
    return probability_diagnostics(period.problem, period.start, period.end, points, pf)


def _long_clump_diagnostics(problem: Problem, ratios: list[HazardRatio]) -> list[Diagnostic]:
    """Where a window could not hold a clump, the design points say whether there are any."""
    for ratio in ratios:
        if ratio.holds_a_clump:
            continue
        end = ratio.age
        if problem.layout.stationary:
            end = min(end, _LONGEST_CHECK * ratios[0].age)
        check_model(problem, 0.0, end)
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


def _uncorrected_diagnostics(problem: Problem, ratios: list[HazardRatio]) -> list[Diagnostic]:
    """For the formula as it stands: whether the sampled windows contradict it."""

    def miss(ratio: HazardRatio) -> float:
        return float(abs(np.log(ratio.value)))

    contradicting = [
        ratio
        for ratio in ratios
        if miss(ratio) > _ALLOWED_MISS + SIGNIFICANT * ratio.relative_error
    ]
    if not contradicting:
        return _long_clump_diagnostics(problem, ratios)
    worst = max(contradicting, key=miss)
    if worst.value < 1:
        code, cause = Code.CLUMPED_CROSSINGS, "Crossings come in clumps"
    else:
        code, cause = Code.APPROXIMATION_CONTRADICTED, "The formula is unreliable here"
    return [
        Diagnostic(
            code,
            f"{cause}: about time {problem.origin + worst.age:.6g}, the outcrossing formula's "
            f"hazard is {1 / worst.value:.2g} times that of sampled histories. Use method='auto'.",
        )
    ]


def _redraw_diagnostics(period: SearchedPeriod, since: float) -> list[Diagnostic]:
    """The formula smooths out the steps in the cdf of a regular load, from the time `since` on."""
    problem = period.problem
    regular = problem.layout.regular
    crossings = activity(period.branches[:_LEADING_BRANCHES]).crossings
    if not (crossings[:, regular].sum(axis=1) > _MINOR * crossings.sum(axis=1)).any():
        return []
    interval = 1 / problem.rates(np.zeros((1, problem.size)), 0.0).rate[0, regular].min()
    matters_until = _MANY_REDRAWS * interval
    if not since < matters_until:
        return []
    return [
        Diagnostic(
            Code.REDRAWS_AVERAGED,
            f"The formula spreads a sequence's redraws, {interval:.3g} apart, evenly over time. So "
            "cdf may count one too many, which is 5% or more before time "
            f"{problem.origin + matters_until:.6g}. tv.failure_probability takes each at its own "
            "time.",
        )
    ]


def _lifetime(
    table: Tabulated, moments: Moments, method: str, diagnostics: list[Diagnostic]
) -> Lifetime:
    """The result, with the warnings about its mean."""
    mean, std, error = moments
    diagnostics = list(diagnostics)
    if not np.isfinite(mean):
        diagnostics.append(_INFINITE_MEAN)
        error = None
    elif error is not None and error > _ROUGH_MEAN * mean:
        message = f"The mean lifetime has a relative error of {error / mean:.0%}."
        diagnostics.append(Diagnostic(Code.RTOL_MISSED, message, "the mean"))
    return Lifetime(
        mean=mean,
        std=std,
        std_error=error,
        method=method,
        **diagnostic_fields(one_of_each(diagnostics)),  # the stages of a life repeat them
        _distribution=table,
    )


def _failures_of(table: Tabulated) -> Atoms:
    """Without the last atom, which holds the little that outlives the table."""
    return Atoms(table.atoms.times[:-1], table.atoms.chances[:-1])


def _mean_and_std(atoms: Atoms) -> tuple[float, float]:
    mean = float(atoms.chances @ atoms.times)
    return mean, float(np.sqrt(atoms.chances @ (atoms.times - mean) ** 2))


def _formula_life(problem: Problem, level: str, run: Run) -> Life:
    """The life of a new structure by the formula, refined, with the warnings about its premises."""
    life = refined(follow_formula(problem, level, run, partial(check_model, problem)), run)
    diagnostics = list(life.diagnostics)
    if life.open_ended:
        surviving = float(life.cohort.weights @ life.lives.alive[:, -1])
        diagnostics += _extrapolation_diagnostics(problem, float(life.lives.times[-1]), surviving)
    diagnostics += lagging_diagnostics(problem, 0.0, life.period.end)
    return replace(life, diagnostics=diagnostics)


def _spliced(
    early: Hazards,
    slope_times: SlopeTimes,
    life: Life,
    ratios: list[HazardRatio],
    method: str,
    diagnostics: list[Diagnostic],
) -> Lifetime:
    """The `early` part of a life, and after it the hazard of the formula's survivors.

    `early` begins today. Only the formula's hazard is used, corrected by the `ratios`, so what it
    gets wrong of the earlier failures does not carry over.
    """
    today, switch = early.times[0], early.times[-1]
    lives = corrected(life.lives, ratios)
    later = later_hazards(tabulated(lives, life.cohort.weights), switch)
    of_correction = typical_factors(ratios, later.times).relative_errors * later.steps
    later = later._replace(biases=np.hypot(later.biases, of_correction))
    slope_times = slope_times._replace(edges=np.append(slope_times.edges, later.times - today))
    table = distribution_of(early.joined(later).from_zero(), slope_times)

    # A table always has moments. Only the sample of R can tell whether the true ones are finite.
    of_formula = formula_moments(lives, life.cohort)
    if not np.isfinite(of_formula.mean):
        return _lifetime(table, of_formula, method, diagnostics)
    failures = _failures_of(table)
    mean, std = _mean_and_std(failures)
    if not np.isfinite(of_formula.std):
        std = np.inf

    # An error in the hazard of every structure stretches all their lives by as much.
    from_ratios = np.average(
        typical_factors(ratios, today + failures.times).relative_errors,
        weights=failures.chances * failures.times + TINY,
    )
    from_sample_of_r = (of_formula.mean_error or 0.0) / of_formula.mean
    relative_error = float(np.linalg.norm([from_sample_of_r, from_ratios, early.errors[-1]]))
    return _lifetime(table, Moments(mean, std, mean * relative_error), method, diagnostics)


def by_formula(problem: Problem, today: float, level: str, run: Run) -> tuple[Lifetime, Life]:
    """The time from `today` to failure by the uncorrected formula, and the life that it rests on.

    Windows of histories check it, early and late. `level` is that of `Conditional`.
    """
    life = _formula_life(problem, level, run)
    check = partial(check_model, problem)
    ratios = measure_ratios(life, today, replace(run, rtol=_CHECK_RTOL), check)
    diagnostics = life.diagnostics + _uncorrected_diagnostics(problem, ratios)
    table = tabulated(life.lives, life.cohort.weights)
    first_stage_pf = float(cdf_of(table, np.array([life.period.end]))[0])
    check(0.0, life.period.end)
    diagnostics += _redraw_diagnostics(life.period, 0.0)
    diagnostics += _model_diagnostics(life.period, first_stage_pf)
    if today:
        start = Hazards.starting(today)
        return _spliced(start, SlopeTimes.none(), life, [], "outcrossing", diagnostics), life
    moments = formula_moments(life.lives, life.cohort)
    return _lifetime(table, moments, "outcrossing", diagnostics), life


def _finished_by_formula(sampled: SampledLife, diagnostics: list[Diagnostic]) -> Lifetime:
    """A life whose histories grew too long. The formula gets half a budget of its own."""
    problem, today = sampled.problem, sampled.today
    budget = problem.evaluations + sampled.run.max_evaluations / 2
    run = replace(sampled.run, max_evaluations=budget)
    # The formula's samples are cheap beside histories, so they are kept from adding much error.
    life = _formula_life(problem, "auto", replace(run, rtol=run.rtol / 2))
    ratios = measure_ratios(life, sampled.end, run, partial(check_model, problem))
    diagnostics = [
        *diagnostics,
        *life.diagnostics,
        *_long_clump_diagnostics(problem, ratios),
        *_redraw_diagnostics(life.period, sampled.end),
    ]
    if sampled.periods:
        method = "path-sampling, then outcrossing"
        return _spliced(sampled.hazards, sampled.slope_times(), life, ratios, method, diagnostics)
    # Not even the first stage could be sampled. A structure that stands has not failed today.
    at_start = 0.0 if today else tabulated(life.lives, life.cohort.weights).first
    start = Hazards.starting(today, at_start)
    return _spliced(start, SlopeTimes.none(), life, ratios, "outcrossing", diagnostics)


def _from_histories_alone(sampled: SampledLife, diagnostics: list[Diagnostic]) -> Lifetime:
    """A life that the histories followed to its end, or as far as they could."""
    if sampled.ending is Ending.CUT_SHORT:
        cut_short = _extrapolation_diagnostics(sampled.problem, sampled.end, sampled.surviving)
        diagnostics = diagnostics + cut_short
        least_hazard = _LEAST_HAZARD / (sampled.end - sampled.today)
        sampled.extrapolate(max(sampled.hazards.last_hazard(), least_hazard))
    hazards = sampled.hazards
    table = distribution_of(hazards.from_zero(), sampled.slope_times())
    if sampled.ending is Ending.NEVER:
        return _lifetime(table, Moments(np.inf, np.inf, None), "path-sampling", diagnostics)
    mean, std = _mean_and_std(_failures_of(table))
    moments = Moments(mean, std, hazards.mean_error())
    return _lifetime(table, moments, "path-sampling", diagnostics + _tail_diagnostics(hazards))


def by_histories(problem: Problem, today: float, run: Run) -> Lifetime:
    """The time from `today` to failure, in a problem whose service history begins at zero."""
    check = partial(check_model, problem)
    check(0.0, 0.0)
    if not today and formula_is_exact(problem):  # it is then the sharper, and far the quicker
        exact, _ = by_formula(problem, 0.0, "auto", replace(run, rtol=run.rtol / 2))
        if exact.cdf(0.0) < _MANY_AT_ONCE:  # its times count from the start, not by the clock
            return exact
    history_survival = chance_of_surviving(problem, today, run)
    sampled = sample_life(problem, today, history_survival, run, check)
    diagnostics = history_survival.diagnostics + sampled.diagnostics
    if sampled.periods:
        first_stage, hazards = sampled.periods[0], sampled.hazards
        first_stage_pf = float(hazards.steps[hazards.times <= first_stage.end].sum())
        check(0.0, first_stage.end)
        diagnostics += _model_diagnostics(first_stage, first_stage_pf)
    if sampled.ending is Ending.TOO_LONG:
        return _finished_by_formula(sampled, diagnostics)
    return _from_histories_alone(sampled, diagnostics)
