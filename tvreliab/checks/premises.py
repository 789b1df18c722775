"""Whether the outcrossing formula's premises hold: independent crossings, and slow rates."""

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    codes_of,
)
from tvreliab.graph.problem import Problem
from tvreliab.instant.approximations import TOLERATED, differs
from tvreliab.instant.estimate import Estimate
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import ratio
from tvreliab.paths.first_passage import quick_estimate
from tvreliab.period.exposure import activity, clump_size
from tvreliab.period.knots import beta_in_time
from tvreliab.period.search import SearchedPeriod
from tvreliab.processes.base import Jumping, Smooth

_CLUMPS = (
    "Crossings come in clumps: while a slow load stays high, the limit is crossed again and again. "
    "The outcrossing formula counts each time, "
)
_CURE = "method='path-sampling' has no such error."


def _cycle_clump(period: SearchedPeriod, point: Point) -> float:
    """How many dips of a cyclic g one value of a slow process lives through."""
    if "t" not in period.problem.layout.g_sources:
        return 1.0
    beta = beta_in_time(point, period.knots)
    dips = np.diff((beta < beta.min() + 0.3).astype(int), prepend=0).clip(0).sum()
    arrivals, _, influence = activity([point])
    pace = float(arrivals[0] @ influence[0])
    return max(1.0, dips / (1 + pace * period.span)) if pace else 1.0


def _lingers(period: SearchedPeriod) -> bool:
    """Whether a smooth process that matters still has a correlation after several cycles."""
    problem, lead = period.problem, period.branches[0]
    return any(
        process.lingers(problem.parameters(process), lead.u, lead.t)
        for process in problem.layout.processes
        if isinstance(process, Smooth) and np.abs(lead.alpha[process.columns]).max() > 0.1
    )


def clumped(period: SearchedPeriod) -> bool:
    branches = period.branches[:16]
    logs = period.exposure.log_estimate[:16]
    shares = np.exp(logs - logs.max())
    sizes = [max(clump_size(b, period.span), _cycle_clump(period, b)) for b in branches]
    return bool(shares.sum() / (shares / sizes).sum() > TOLERATED) or _lingers(period)


def lagging_diagnostics(problem: Problem, start: float, end: float) -> list[Diagnostic]:
    """A wave's chance of being on is exact unless random rates change within a pulse."""
    layout = problem.layout
    if not (layout.switches and layout.rate_sources - {"t"}):
        return []
    times, u = np.linspace(start, end, 257), np.zeros((257, layout.size))
    now = problem.momentary_rates(u, times)
    memory = ratio(np.ones(1), now.rate[:, layout.switched] + now.release)
    lag = np.zeros(layout.switches) if problem.occupancy is None else problem.occupancy.lag(start)
    error = np.zeros(layout.switches)
    for variable in layout.variables[:200]:
        moved = u.copy()
        moved[:, variable.columns] = 1.0
        step = np.abs(problem.momentary_rates(moved, times).on_fraction - now.on_fraction)
        lagging = np.minimum(lag, 1.0)
        for i in layout.regular:
            if layout.processes[i].name == variable.name and end > start:
                lagging = np.maximum(lagging, np.minimum(memory * now.rate[:, i, None], 1.0))
        error += ratio((step * lagging).mean(axis=0), now.on_fraction.mean(axis=0), 0.0)
        # A pulse that far outlasts its season is on where the stationary chance is zero.
        error += (lag > 1) * ((step > 0).any(axis=0) | ~now.on_fraction.any(axis=0))
    return [
        Diagnostic(
            Code.RANDOM_RATE_LAGS,
            f"The rate of {wave.name!r} is random and changes within the length of a pulse. Only path "
            "sampling over a period follows that exactly; this result may be too high or too low.",
            wave.name,
        )
        for wave, own in zip(layout.intermittent, error * ~layout.chained, strict=True)
        if own > 0.05 and isinstance(wave, Jumping)
    ]


def formula_diagnostics(period: SearchedPeriod, result: Estimate) -> list[Diagnostic]:
    """Compare with sampled histories where those are short, and else check the premises."""
    lagging = lagging_diagnostics(period.problem, period.start, period.end)
    if result.method == "upper-bound" or not result.value:
        return lagging
    check = quick_estimate(period) if period.problem.layout.processes else None
    if check is None:
        clumps = (
            [Diagnostic(Code.CLUMPED_CROSSINGS, f"{_CLUMPS}and may be several times too high.")]
            if clumped(period)
            else []
        )
        return clumps + lagging
    if not differs(result.value, check.mean, np.hypot(check.std_error, result.std_error or 0.0)):
        return []
    found = f"a quick run of path sampling gives {check.mean:.2g} ± {check.std_error:.1g}. {_CURE}"
    blamed = Code.APPROXIMATION_CONTRADICTED in codes_of(result.diagnostics)
    if result.value > check.mean and (clumped(period) or not blamed):
        return [Diagnostic(Code.CLUMPED_CROSSINGS, f"{_CLUMPS}and is too high: {found}")]
    if blamed:  # a warning already names the approximation that is at fault
        return []
    return [
        *lagging,
        Diagnostic(
            Code.APPROXIMATION_CONTRADICTED, f"The outcrossing formula is unreliable here: {found}"
        ),
    ]


def rule_diagnostics(period: SearchedPeriod, result: Estimate) -> list[Diagnostic]:
    """Compare a rule of load combination with sampled histories."""
    check, name = quick_estimate(period), f"method={result.method!r}"
    if check is None:
        return [
            Diagnostic(
                Code.APPROXIMATION_UNCHECKED,
                f"{name} could not be checked here, and can be far too low. Use method='auto'.",
            )
        ]
    if not differs(result.value, check.mean, np.hypot(check.std_error, result.std_error or 0.0)):
        return []
    return [
        Diagnostic(
            Code.APPROXIMATION_CONTRADICTED,
            f"{name} is unreliable here: it gives {result.value:.3g}, and a quick run of path sampling "
            f"gives {check.mean:.2g} ± {check.std_error:.1g}. Use method='auto'.",
        )
    ]
