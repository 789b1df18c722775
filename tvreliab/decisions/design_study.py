"""The search for the cheapest design within limits, and the checks of what it finds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvreliab.checks import options
from tvreliab.decisions.targets import Target, rate_of
from tvreliab.decisions.valuation import Valuation
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.program import Program
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import objective
from tvreliab.lifecycle.measures import Measure
from tvreliab.lifecycle.optimiser import Value
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.results.decisions import CostResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName

_RTOL, _BUDGET = 0.01, 2e8
_STILL_RIGHT = 0.25  # the change in the log of a measure, over which its calibration holds
_VERIFIED = 0.05  # the same for a rate at its limit, whose slope is known to first order only
_LARGE_START = 2.5  # years' worth of the allowed failures, at the very start, that warn
_HELD_BACK = 0.2  # of the cost of failure: a net gain from more safety that is not noise
WEARS_OUT = (
    " The structure wears out, and the limit holds at every time, however late. For a limit within "
    "a service life, give period=."
)
KINK = "A leading design point lies on a kink of the limit state, as in a parallel system"


def design_text(space: Space, x: Array) -> str:
    return ", ".join(f"{name} = {np.round(value, 6)}" for name, value in space.values(x).items())


class DesignStudy:
    """A valuation with its limits, and the settings of its sampling."""

    def __init__(self, valuation: Valuation, method: str, rtol: float | None, seed: int) -> None:
        if options.choice("method", method, ("auto", "form")) == "form":
            options.unused(method, rtol=rtol)
        self.valuation, self.space, self.seed = valuation, valuation.space, seed
        self.sampled, self.rtol = method == "auto", options.rtol_of(rtol, _RTOL)
        self.limits: dict[str, float] = {}  # by the key of a measure
        self.yearly = False  # whether any of them is a tv.target
        self.constraints: tuple[list[str], Program | None] = [], None
        self._scales: tuple[float, float, Array] | None = None

    def _run(self) -> Run:
        return Run(self.rtol, np.random.default_rng(self.seed), _BUDGET)

    @property
    def _parts(self) -> list[Any]:
        own = [*self.valuation.parts.values(), *(self.valuation.rates[key] for key in self.limits)]
        return list({id(part): part for part in own}.values())

    def search(self, x: Array) -> None:
        for part in self._parts:
            part.search(x)
        self._refuse_kinks(x)

    def calibrate(self, x: Array) -> None:
        for part in self._parts:
            part.calibrate(x, self._run(), self.sampled)

    def verify(self, x: Array) -> None:
        self.calibrate(x)
        self._refuse_kinks(x)

    @property
    def kinked(self) -> bool:
        return any(isinstance(part, Measure) and part.kinked for part in self._parts)

    def _refuse_kinks(self, x: Array) -> None:
        if self.kinked:
            raise ConvergenceError(
                f"{KINK}, at {design_text(self.space, x)}. The optimiser needs its derivatives, "
                "which do not exist there. Compare designs with tv.life_cycle_cost, or narrow the "
                "ranges."
            )

    def settled(self, before: Array, after: Array) -> bool:
        """Whether each measure that matters is still near its calibrated value."""
        for key, limit in self.limits.items():
            own = self.valuation.rates[key]
            was, now = own(before)[0], own(after)[0]
            binds = max(was, now) > np.log(limit / self.valuation.per_time(key)) - _STILL_RIGHT
            if own.kind == "largest rate" and binds and abs(now - was) > _VERIFIED:
                return False
        return all(
            abs(part(after)[0] - part(before)[0]) < _STILL_RIGHT or part(after)[0] < -30
            for part in self._parts
        )

    def _margins(self, x: Array) -> Array:
        program = self.constraints[1]
        return np.zeros(0) if program is None else program.bind(self.space.overrides(x))()[0]

    def evaluate(self, x: Array) -> Value:
        terms, slope, _ = self.valuation(x)
        margins, steps = self._margins(x), enumerate(self.space.steps(x, 1e-6))
        slopes = np.array(
            [(self._margins(a) - self._margins(b)) / (a[k] - b[k]) for k, (a, b) in steps]
        ).T
        if self._scales is None:
            earned = self.valuation.economy.amounts(self.space.overrides(x))
            most = earned["benefit", ""] / earned["discount", ""]
            self._scales = (
                most,
                0.1 * terms["construction"] or 1.0,
                np.maximum(np.abs(slopes).sum(axis=1), 1e-300),
            )
        most, size, scales = self._scales
        margins, slopes = margins / scales, slopes / scales[:, None]
        for key, limit in self.limits.items():
            log, own = self.valuation.rates[key](x)
            margins = np.append(margins, 0.1 * (np.log(limit / self.valuation.per_time(key)) - log))
            slopes = np.vstack([slopes, -0.1 * own])
        loss = (most - objective(terms)) / size  # it spans orders of magnitude
        return Value(float(np.arcsinh(loss)), -slope / size / np.hypot(1, loss), margins, slopes)

    @property
    def labels(self) -> list[str]:
        rates = [
            f"max_failure_rate[{key!r}]" if key != self.valuation.whole else "max_failure_rate"
            for key in self.limits
        ]
        return self.constraints[0] + rates

    def _failure_rate(self, key: str, x: Array) -> tuple[float, Measure]:
        own = self.valuation.rates[key]
        if own.estimate is None:
            own.calibrate(x, self._run(), self.sampled, slopes=False)
        return float(np.exp(own(x)[0])) * self.valuation.per_time(key), own

    def _about_the_rate(self, found: tuple[float, Measure] | None) -> dict[str, Any]:
        """The fields of a result that say what its `failure_rate` is."""
        if found is None or found[1].estimate is None:
            return {}
        rate, measure, estimate = *found, found[1].estimate
        time = estimate.details.get("time")
        largest = (
            rate if measure.kind in ("rate", "largest rate") else estimate.details.get("largest")
        )
        sampled = estimate.std_error is not None and estimate.value
        return {
            "rate": {"renewal rate": "asymptotic", "probability": None}.get(
                measure.kind, "largest"
            ),
            "failure_rate_error": rate * (estimate.std_error or 0.0) / estimate.value
            if sampled
            else None,
            "largest_failure_rate": largest,
            "worst_time": None if time is None else self.valuation.origin + time,
        }

    def _at_the_start(self, x: Array) -> tuple[float | None, list[Diagnostic]]:
        """The probability of failing at once, which no rate counts, and warnings if it is large."""
        valuation, whole = self.valuation, self.valuation.whole
        found = {
            key: valuation.initial_pf(key, x, self._run(), self.sampled)
            for key in dict.fromkeys([whole, *self.limits])
            if key is not None and valuation.measures[key].kind != "probability"
        }
        diagnostics = [
            Diagnostic(
                Code.FAILURE_AT_START,
                f"The probability of failing at the very start is {found[key]:.2g}"
                + f" for {key!r}" * (key != whole)
                + f", which is what the limit allows in {years:.2g} years. The limit is on the rate "
                "after that. tv.annual_reliability counts both in the first year.",
                key,
            )
            for key, limit in self.limits.items()
            if (years := found.get(key, 0.0) / limit / valuation.axis.year) > _LARGE_START
        ]
        return None if whole is None else found.get(whole), diagnostics

    def weakening_diagnostics(self, x: Array) -> list[Diagnostic]:
        """For an optimum that nothing but a limit on the renewal density can be holding back.

        Stronger structures wear out later, but closer together, so their peak may be the higher.
        """
        valuation = self.valuation
        terms, gains, _ = valuation(x)
        for key, limit in self.limits.items():
            own = valuation.rates[key]
            if own.kind != "largest rate" or np.isfinite(own.span.end):
                continue
            log_slope = valuation.measures[key](x)[1]
            for_safety = -float(gains @ unit(log_slope)[0] / max(norm(log_slope), 1e-300))
            near = own(x)[0] > np.log(limit) - _STILL_RIGHT
            if near and for_safety > _HELD_BACK * terms["failure"]:
                return [
                    Diagnostic(
                        Code.LIMIT_WEAKENS_DESIGN,
                        "The limit has made the design weaker than the cheapest one: stronger "
                        "structures fail later, but closer together." + WEARS_OUT,
                    )
                ]
        return []

    def choose_rates(self, rate: str | None, period: Any, limits: Any) -> None:
        """Set the limits, and which rate each limit state has."""
        valuation, axis = self.valuation, self.valuation.axis
        given = _limits(valuation, limits)
        self.limits = {key: rate_of("max_failure_rate", own, axis) for key, own in given.items()}
        self.yearly = any(isinstance(own, Target) for own in given.values())
        if not all(limit > 0 for limit in self.limits.values()):
            raise OptionError("max_failure_rate must be positive.")
        span = None if period is None else options.period_of(period, axis)
        if span is not None and not max(span[0], valuation.origin + valuation.today) < span[1]:
            raise OptionError("period must have a length, and end after what has been survived.")
        if rate is None:
            rate = "largest" if given or span or valuation.history else "asymptotic"
        if options.choice("rate", rate, ("largest", "asymptotic")) == "asymptotic":
            if span is not None:
                raise OptionError("rate='asymptotic' is for the far future. Leave period out.")
            return
        for key in valuation.rates:
            valuation.take_largest_rate(key, span, isinstance(given.get(key), Target))

    def result(self, x: Array, diagnostics: list[Diagnostic], **more: Any) -> CostResult:
        valuation, space = self.valuation, self.space
        terms, slope, logs = valuation(x)
        rates = {key: self._failure_rate(key, x) for key in valuation.rates}
        estimates = [
            part.estimate
            for part in (*self._parts, *(own for _, own in rates.values()))
            if part.estimate
        ]
        diagnostics = [
            *valuation.diagnostics,
            *(text for own in estimates for text in own.diagnostics),
            *valuation.damage_diagnostics(x, logs, self._run(), self.sampled),
            *diagnostics,
        ]
        diagnostics += valuation.history_diagnostics()
        initial, more_diagnostics = self._at_the_start(x)
        diagnostics += more_diagnostics
        if terms["benefit"] > 0 > objective(terms) and not valuation.history:
            diagnostics.append(
                Diagnostic(
                    Code.NOT_WORTH_BUILDING,
                    "The costs exceed the benefit: this structure is not worth building.",
                )
            )
        whole = valuation.whole
        method = valuation.parts[next(iter(valuation.parts)) if whole is None else whole].estimate
        return CostResult(
            design=ByName(space.values(x)),
            objective=objective(terms),
            std_error=valuation.std_error(x, logs) if self.sampled else None,
            terms=ByName(terms),
            failure_rate=0.0 if whole is None else rates[whole][0],
            **self._about_the_rate(rates.get(whole or "") if whole is not None else None),
            initial_pf=initial,
            survived=valuation.history,
            time_unit=valuation.axis.unit,
            assumes_years=self.yearly and valuation.axis.unit is None,
            failure_rates=ByName({key: rate for key, (rate, _) in rates.items() if key}),
            gradient=ByName(space.named(slope / (space.high - space.low))),
            method=method.method if method else "form",
            **diagnostic_fields(diagnostics),
            n_evaluations=sum(problem.evaluations for problem in valuation.problems.values()),
            seed=self.seed,
            **more,
        )


def rounding_diagnostics(valuation: Valuation) -> list[Diagnostic]:
    """A gradient's step is a share of the value, which may be all but zero."""
    space, problems = valuation.space, valuation.problems.values()
    unfelt = np.all([space.unfelt(problem) for problem in problems], axis=0)
    lost = space.named(unfelt & (np.abs(space.low + space.high) < 2e-3))
    return [
        Diagnostic(
            Code.GRADIENT_ROUNDED,
            f"The gradient in {name!r} may be lost in rounding: the model hardly changes over a step "
            "as large as its value, or over 1 if that is zero. Shift it or change its units.",
            name,
        )
        for name, data in space.data.items()
        if lost[name].any() and any(data in problem.data for problem in problems)
    ]


def _limits(valuation: Valuation, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if valuation.whole is None:
            raise OptionError("There is no ultimate limit state. Give max_failure_rate by name.")
        pairs = {valuation.whole: given}
    else:
        named = [key for key in valuation.rates if key]
        pairs = {
            options.choice("max_failure_rate", getattr(k, "name", k), named): x
            for k, x in given.items()
        }
    return pairs
