"""Whether a result meets a target reliability, for the command and the report."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.numeric.time_axis import ASSUMED_UNIT, year_in
from tvreliab.results.annual import AnnualResult
from tvreliab.results.probability import ProbabilityResult
from tvreliab.results.targets import BELOW_ONE, TargetBeta, checked_target, share_of_target

_WHOLE_YEAR = 1 - 1e-9  # in years, less what a change of unit may lose in rounding


class Verdict(NamedTuple):
    sentence: str
    met: bool


def verdict(result: ProbabilityResult | AnnualResult, target: TargetBeta) -> Verdict:
    """Judge `result` against a reliability index or a `tv.target`."""
    if isinstance(result, AnnualResult):
        return _yearly_verdict(result, target)
    return _period_verdict(result, target)


def _outcome(met: bool, uncertain: bool) -> str:
    outcome = "met" if met else "missed"
    return f"{outcome}, within the sampling error" if uncertain else outcome


def _caveats(result: ProbabilityResult | AnnualResult, yearly: bool) -> list[str]:
    """The sentences that close a verdict."""
    sentences = []
    if result.warnings:
        sentences.append("Read the warnings before you rely on that.")
    if yearly and result.time_unit is None:
        sentences.append(f"Time is {ASSUMED_UNIT}.")
    return sentences


def _yearly_verdict(result: AnnualResult, target: TargetBeta) -> Verdict:
    """Every year must meet the target. The worst is the furthest above what its length allows."""
    curve = result.curve
    years = result._step_years
    shares, upper_shares, lower_shares = (
        share_of_target(curve[name].values, years, target) for name in ("pf", "upper", "lower")
    )
    worst_index = int(np.nanargmax(shares))
    worst = result._year(worst_index)
    met_until = result._met_until(curve["pf"].values, target)
    # Where no failure was seen at all, nothing shows that the target is met.
    met = met_until is None and worst.pf > 0
    uncertain = bool((upper_shares > 1).any() and not (lower_shares > 1).any())

    sentences = [
        f"Target beta {checked_target(target).beta:g} a year is {_outcome(met, uncertain)}.",
        f"The worst {result._step_noun} ends at {worst.time:g}, with beta {worst.beta:.2f}.",
    ]
    if years[worst_index] < _WHOLE_YEAR:
        share = shares[worst_index]
        sentences.append(f"The year up to then has {share:.2g} times what the target allows.")
    if met_until is not None and met_until > result.period[0]:
        sentences.append(f"The target is met until {met_until:g}.")
    return Verdict(" ".join(sentences + _caveats(result, yearly=True)), met)


def _period_in_years(result: ProbabilityResult) -> float:
    length = result.period[1] - result.period[0] if result.period else 0.0
    if not length:
        raise OptionError("A tv.target is for a year, and this result has no period. Give beta.")
    return length / year_in(result.time_unit)


def _period_verdict(result: ProbabilityResult, target: TargetBeta) -> Verdict:
    """A number is for the result's own period. A yearly rate allows 1 - exp(-rate years) in it."""
    checked = checked_target(target)
    subject = f"Target beta {checked.beta:g}"
    allowed = checked.pf
    averaged = False
    if checked.yearly_rate:
        years = _period_in_years(result)
        allowed = min(-math.expm1(-checked.yearly_rate * years), BELOW_ONE)
        subject += f" a year, or {-NormalDist().inv_cdf(allowed):.2f} over {years:g} years,"
        averaged = years > 1

    # Where no failure was seen, only an upper bound on pf can meet the target.
    if result.interval:
        lower, upper = result.interval
    elif result.pf:
        lower = upper = result.pf
    else:
        lower, upper = 0.0, 1.0
    met = (result.pf or upper) <= allowed

    sentences = [f"{subject} is {_outcome(met, uncertain=lower <= allowed < upper)}."]
    if met and averaged:
        sentences.append("That is on average: tv.annual_reliability checks each year.")
    return Verdict(" ".join(sentences + _caveats(result, bool(checked.yearly_rate))), met)
