"""The `CostResult` of a study at one design: its figures, its rates and its warnings."""

from collections.abc import Mapping
from typing import NamedTuple

from tvreliab.decisions.cost_diagnostics import damage_diagnostics, history_diagnostics
from tvreliab.decisions.design_study import DesignStudy
from tvreliab.decisions.measure_kinds import AsymptoticRate, LargestRate
from tvreliab.decisions.valuation import ALL_ULTIMATE
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.lifecycle.economy import objective
from tvreliab.numeric.arrays import Array
from tvreliab.results.decisions import CostResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName

_LARGE_START = 2.5  # years' worth of the allowed failures, at the very start


class _RateReport(NamedTuple):
    """The fields of a result that tell of the failure rate of the ultimate limit states."""

    value: float = 0.0
    name: str | None = None
    error: float | None = None
    largest: float | None = None
    worst_time: float | None = None


def _rate_report(study: DesignStudy, rates: Mapping[str, float]) -> _RateReport:
    """What is known of the ultimate limit states' rate, which is among `rates`."""
    group = study.valuation.ultimate_group
    if group is None:
        return _RateReport()
    rate, measure = rates[group], study.valuation.rates[group]
    estimate = measure.estimate
    error = largest = worst_time = None
    if estimate is not None and estimate.std_error is not None and estimate.value:
        error = rate * estimate.std_error / estimate.value
    if isinstance(measure, AsymptoticRate):
        largest = measure.largest
    elif measure.time_variant:
        largest = rate
    if isinstance(measure, LargestRate) and measure.worst_time is not None:
        worst_time = study.valuation.origin + measure.worst_time
    return _RateReport(rate, measure.rate_name, error, largest, worst_time)


def _initial_pfs(study: DesignStudy, x: Array) -> dict[str, float]:
    """The probability of failing at once, which no rate counts, where it is reported."""
    valuation = study.valuation
    return {
        group: valuation.initial_pf(group, x, study.new_run(), study.sampled)
        for group in dict.fromkeys([valuation.ultimate_group, *study.limits])
        if group is not None and valuation.measures[group].time_variant
    }


def _start_diagnostics(study: DesignStudy, initial_pfs: Mapping[str, float]) -> list[Diagnostic]:
    """Where failure at the very start is large beside what a limit allows after it."""
    diagnostics = []
    for group, limit in study.limits.items():
        pf = initial_pfs.get(group, 0.0)
        years = pf / limit / study.valuation.axis.year
        if years > _LARGE_START:
            which = "" if group == study.valuation.ultimate_group else f" for {group!r}"
            message = (
                f"The probability of failing at the very start is {pf:.2g}{which}, which is "
                f"what the limit allows in {years:.2g} years. The limit is on the rate after "
                "that. tv.annual_reliability counts both in the first year."
            )
            diagnostics.append(Diagnostic(Code.FAILURE_AT_START, message, group))
    return diagnostics


def _measure_diagnostics(study: DesignStudy) -> list[Diagnostic]:
    measures = [*study.measures, *study.valuation.rates.values()]
    distinct = {id(measure): measure for measure in measures}.values()
    return [diagnostic for measure in distinct for diagnostic in measure.diagnostics()]


def _method(study: DesignStudy) -> str:
    """That of the ultimate limit states' measure, or else of the first limit state's."""
    measures, group = study.valuation.measures, study.valuation.ultimate_group
    estimate = measures[next(iter(measures)) if group is None else group].estimate
    return "form" if estimate is None else estimate.method


def cost_result(
    study: DesignStudy,
    x: Array,
    diagnostics: list[Diagnostic],
    *,
    active: tuple[str, ...],
    other_optima: tuple[ByName, ...],
) -> CostResult:
    """The result for the design `x`, with the caller's `diagnostics` among its own.

    Rates that no limit needed, and failure at the start, are only now sampled.
    """
    valuation, space = study.valuation, study.space
    terms, gradient, logs = valuation(x)
    rates = {
        group: rate.value(x, study.new_run(), study.sampled) * valuation.per_time(group)
        for group, rate in valuation.rates.items()
    }
    diagnostics = [
        *valuation.diagnostics,
        *_measure_diagnostics(study),
        *damage_diagnostics(valuation, x, logs, study.new_run(), study.sampled),
        *diagnostics,
        *history_diagnostics(valuation),
    ]
    initial_pfs = _initial_pfs(study, x)
    diagnostics += _start_diagnostics(study, initial_pfs)
    # A standing structure's objective holds a cost of construction that may be sunk.
    if terms["benefit"] > 0 and objective(terms) < 0 and not valuation.history:
        message = "The costs exceed the benefit: this structure is not worth building."
        diagnostics.append(Diagnostic(Code.NOT_WORTH_BUILDING, message))

    ultimate, report = valuation.ultimate_group, _rate_report(study, rates)
    return CostResult(
        design=ByName(space.values(x)),
        objective=objective(terms),
        std_error=valuation.std_error(x, logs) if study.sampled else None,
        terms=ByName(terms),
        failure_rate=report.value,
        rate=report.name,
        failure_rate_error=report.error,
        largest_failure_rate=report.largest,
        worst_time=report.worst_time,
        initial_pf=None if ultimate is None else initial_pfs.get(ultimate),
        survived=valuation.history,
        time_unit=valuation.axis.unit,
        assumes_years=study.yearly and valuation.axis.unit is None,
        failure_rates=ByName({name: rates[name] for name in rates if name != ALL_ULTIMATE}),
        gradient=ByName(space.named(gradient / (space.high - space.low))),
        active=active,
        other_optima=other_optima,
        method=_method(study),
        **diagnostic_fields(diagnostics),
        n_evaluations=sum(problem.evaluations for problem in valuation.problems.values()),
        seed=study.seed,
    )
