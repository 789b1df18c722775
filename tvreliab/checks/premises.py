"""Whether the premises of the outcrossing formula, and of the classical rules, hold for a model.

The formula takes crossings to be independent given R. They are not where they come in clumps: while
a slow load stays high, a fast one crosses again and again. Every method but path sampling over a
period also takes a wave's chance of being on to follow its random rate at once.

The best test is a quick run of path sampling. Where histories are too long for that, the size of a
clump is estimated at the design points.
"""

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic, codes_of
from tvreliab.graph.problem import Problem
from tvreliab.instant.approximations import TOLERATED, differs
from tvreliab.instant.estimate import Estimate, Tally
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.scans import scan_times
from tvreliab.paths.first_passage import quick_estimate
from tvreliab.period.exposure import activity, clump_size
from tvreliab.period.knots import beta_in_time
from tvreliab.period.memory import correlation_lingers
from tvreliab.period.search import SearchedPeriod
from tvreliab.processes.base import Jumping

_MOST_BRANCHES = 16  # whose clumps are estimated: the leading ones, which carry nearly all of pf

# A dip of g counts if its beta is within this of the lowest. At beta = 3.5, such a dip is at least
# a third as likely to fail as the deepest.
_DIP_DEPTH = 0.3

_LAG_STEPS = 256  # of the scan over which the error of a lagging chance is averaged
_MOST_VARIABLES = 200  # that are tried for their effect on a rate, one batch each
_TOLERATED_LAG_ERROR = 0.05  # relative, in the chance of being on and so in pf

_CLUMPS = (
    "Crossings come in clumps: while a slow load stays high, the limit is crossed again and again. "
    "The outcrossing formula counts each time, "
)


def _dips_in_a_clump(period: SearchedPeriod, point: Point) -> float:
    """How many dips of a cyclic g one value of a slow process lives through.

    It is the number of dips over the number of values, which is 1 + the number of renewals. Each
    process's renewals count by its |alpha|.
    """
    if "t" not in period.problem.layout.g_sources:
        return 1.0
    beta = beta_in_time(point, period.knots)
    in_a_dip = beta < beta.min() + _DIP_DEPTH
    dips = np.count_nonzero(np.diff(in_a_dip.astype(int), prepend=0) > 0)
    arrivals, _, influence = activity([point])
    renewal_rate = float(arrivals[0] @ influence[0])
    if not renewal_rate:
        return 1.0
    return max(1.0, dips / (1 + renewal_rate * period.span))


def clumped(period: SearchedPeriod) -> bool:
    """Whether clumps make the formula too high by more than is tolerated, judged without sampling.

    A design point that adds p to the formula, in clumps of n crossings, adds p / n in truth. So the
    formula is too high by the factor sum(p) / sum(p / n).
    """
    log_shares = period.exposure.log_estimate[:_MOST_BRANCHES]
    shares = np.exp(log_shares - log_shares.max())
    sizes = [
        max(clump_size(branch, period.span), _dips_in_a_clump(period, branch))
        for branch in period.branches[:_MOST_BRANCHES]
    ]
    excess = shares.sum() / (shares / sizes).sum()
    return bool(excess > TOLERATED) or correlation_lingers(period)


def _lag_errors(problem: Problem, start: float, end: float) -> Array:
    """(switches,): roughly the relative error of each chance of being on, where rates are random.

    For each variable, it is the change of the chance over one standard deviation, times the share
    of the time for which the chance lags behind. A rate changes with the seasons, or because the
    variable itself is redrawn.
    """
    layout = problem.layout
    times = scan_times(start, end, _LAG_STEPS)
    medians = np.zeros((len(times), layout.size))
    rates = problem.momentary_rates(medians, times)
    # (times, switches): how long a switch takes to forget whether it was on.
    relaxation_time = ratio(np.ones(1), rates.rate[:, layout.switched] + rates.release)
    seasonal_lag = np.zeros(layout.switches)
    if problem.occupancy is not None:
        seasonal_lag = problem.occupancy.lag(start)
    never_on = ~rates.on_fraction.any(axis=0)

    errors = np.zeros(layout.switches)
    for variable in layout.variables[:_MOST_VARIABLES]:
        moved = medians.copy()
        moved[:, variable.columns] = 1.0
        change = np.abs(problem.momentary_rates(moved, times).on_fraction - rates.on_fraction)
        lagging_share = np.minimum(seasonal_lag, 1.0)
        for index in layout.regular:
            if layout.processes[index].name == variable.name and end > start:
                after_redraws = np.minimum(relaxation_time * rates.rate[:, index, None], 1.0)
                lagging_share = np.maximum(lagging_share, after_redraws)
        errors += ratio((change * lagging_share).mean(axis=0), rates.on_fraction.mean(axis=0))
        # A pulse that far outlasts its season is on where the stationary chance is zero.
        wholly_wrong = (seasonal_lag > 1) & ((change > 0).any(axis=0) | never_on)
        errors[wholly_wrong] += 1.0
    return errors


def lagging_diagnostics(problem: Problem, start: float, end: float) -> list[Diagnostic]:
    """Warn of each wave whose random rate changes within a pulse. Others' chances are exact."""
    layout = problem.layout
    has_random_rates = bool(layout.rate_sources - {"t"})
    if not (layout.switches and has_random_rates):
        return []
    errors = _lag_errors(problem, start, end)
    return [
        Diagnostic(
            Code.RANDOM_RATE_LAGS,
            f"The rate of {wave.name!r} is random and changes within the length of a pulse. Only "
            "path sampling over a period follows that exactly; this result may be too high or too "
            "low.",
            wave.name,
        )
        for wave, error, chained in zip(layout.intermittent, errors, layout.chained, strict=True)
        if error > _TOLERATED_LAG_ERROR and not chained and isinstance(wave, Jumping)
    ]


def _contradicts(check: Tally, result: Estimate) -> bool:
    error = np.hypot(check.std_error, result.std_error or 0.0)
    return differs(result.value, check.mean, error)


def _in_words(check: Tally) -> str:
    return f"a quick run of path sampling gives {check.mean:.2g} ± {check.std_error:.1g}"


def formula_diagnostics(period: SearchedPeriod, result: Estimate) -> list[Diagnostic]:
    """Compare the formula with sampled histories if those are short, or else check its premises."""
    lagging = lagging_diagnostics(period.problem, period.start, period.end)
    if result.method == "upper-bound" or not result.value:  # clumps leave a bound a bound
        return lagging

    check = quick_estimate(period) if period.problem.layout.processes else None
    if check is None:
        if not clumped(period):
            return lagging
        message = f"{_CLUMPS}and may be several times too high."
        return [Diagnostic(Code.CLUMPED_CROSSINGS, message), *lagging]
    if not _contradicts(check, result):
        return []

    evidence = f"{_in_words(check)}. method='path-sampling' has no such error."
    # An approximation within the formula may have been found at fault already.
    explained = Code.APPROXIMATION_CONTRADICTED in codes_of(result.diagnostics)
    if result.value > check.mean and (clumped(period) or not explained):
        return [Diagnostic(Code.CLUMPED_CROSSINGS, f"{_CLUMPS}and is too high: {evidence}")]
    if explained:
        return []
    message = f"The outcrossing formula is unreliable here: {evidence}"
    return [*lagging, Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)]


def rule_diagnostics(period: SearchedPeriod, result: Estimate) -> list[Diagnostic]:
    """Compare a rule of load combination with sampled histories."""
    rule = f"method={result.method!r}"
    check = quick_estimate(period)
    if check is None:
        message = f"{rule} could not be checked here, and can be far too low. Use method='auto'."
        return [Diagnostic(Code.APPROXIMATION_UNCHECKED, message)]
    if not _contradicts(check, result):
        return []
    message = (
        f"{rule} is unreliable here: it gives {result.value:.3g}, and {_in_words(check)}. Use "
        "method='auto'."
    )
    return [Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)]
