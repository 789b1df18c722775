"""The mean outcrossing rate and the mean number of crossings.

Both are linear in the inner results, so R is integrated in the inner problems, like Q and S. FORM
and SORM then give the answer in one evaluation. Line sampling is repeated with fresh noise, by
`sample_until`, until the mean of the repeats meets rtol.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.conditional import Conditional, mean_of
from tvreliab.crossing.nested import inner_diagnostics
from tvreliab.crossing.pilot import noise_seed, prepared
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.period.search import SearchedPeriod

_CHECK_REPEATS = 200  # they check FORM or SORM, and need only show a gross error
_PILOT_REPEATS = 100  # they need only tell which quantity has the most noise
_LEAST_REPEATS = 300  # with fewer, the standard error is not trusted
# The lines run through the design points, so if this many repeats are all zero, more will be too.
_MOST_REPEATS_WITHOUT_CROSSING = 2000
# A task for a worker holds about this many inner problems, and at least so many repeats. That keeps
# its overhead small, and leaves enough tasks to share out.
_PROBLEMS_PER_TASK = 2**16
_SMALLEST_TASK = 64

# The keys of this module's sums in a `Tally`.
_ALL_QUANTITIES = "all"
_UNRELIABLE = "unreliable"


class _Repeats(NamedTuple):
    """Independent estimates of some quantities, such as the rate at each of several times."""

    values: Array  # (repeats, quantities)
    unreliable_share: Array  # (repeats,)


_Measure = Callable[[Conditional, int, int], _Repeats]  # takes the number of repeats, and a seed


def mean_rate(
    period: SearchedPeriod, times: Array, level: str, run: Run
) -> tuple[Array, list[Diagnostic]]:
    """(times,): the outcrossing rate by jumps and by smooth motion, averaged over R."""

    def measure(conditional: Conditional, repeats: int, seed: int) -> _Repeats:
        halves, _ = conditional.fields(np.zeros((repeats, 0)), times, seed)
        results = mean_of(halves)
        rate = (results.jumps + results.out).sum(axis=2)
        total = results.failed.sum(axis=(1, 2)) + period.span * rate.sum(axis=1)
        return _Repeats(rate, ratio(results.unreliable.sum(axis=(1, 2)), total))

    return _mean(Conditional.of(period, level, nested=False, counted=False), measure, run)


def mean_crossings(period: SearchedPeriod, level: str, run: Run) -> tuple[float, list[Diagnostic]]:
    """E[N+]: the integral of the mean rate over the period."""

    def measure(conditional: Conditional, repeats: int, seed: int) -> _Repeats:
        outcome = conditional(np.zeros((repeats, 0)), np.array([period.end]), seed)
        return _Repeats(outcome.curve, outcome.unreliable_share)

    conditional = replace(Conditional.of(period, level, nested=False), without_initial=True)
    sampler, pilot_diagnostics = prepared(conditional, run)
    values, diagnostics = _mean(sampler.conditional, measure, run)
    return float(values[0]), pilot_diagnostics + diagnostics


def _mean(conditional: Conditional, measure: _Measure, run: Run) -> tuple[Array, list[Diagnostic]]:
    if conditional.is_sampled:
        return _sampled(conditional, measure, run)
    return _approximated(conditional, measure)


def _approximated(conditional: Conditional, measure: _Measure) -> tuple[Array, list[Diagnostic]]:
    """The quantities by FORM or SORM, with a warning for the first that sampling contradicts."""
    inner = conditional.inner
    approximation = measure(conditional, 1, 0)
    values = approximation.values[0]

    by_lines = Conditional.of(inner.period, "auto", nested=False, counted=inner.counted)
    by_lines = replace(by_lines, nodes=conditional.nodes, without_initial=True)
    repeats = measure(by_lines, _CHECK_REPEATS, 0).values
    errors = repeats.std(axis=0) / np.sqrt(len(repeats))
    diagnostics = []
    for value, check, error in zip(values, repeats.mean(axis=0), errors, strict=True):
        if differs(value, check, error):
            message = (
                f"{conditional.level.upper()} is unreliable here: it gives {value:.3g}, and a "
                f"quick sampling check gives {check:.2g} ± {error:.1g}. Use method='auto'."
            )
            diagnostics.append(Diagnostic(Code.APPROXIMATION_CONTRADICTED, message))
            break
    diagnostics += inner_diagnostics(float(approximation.unreliable_share[0]), conditional)
    return values, diagnostics


def _sampled(
    conditional: Conditional, measure: _Measure, run: Run
) -> tuple[Array, list[Diagnostic]]:
    """The means of the quantities, sampled until the noisiest of them in a pilot run meets rtol."""
    inner = conditional.inner
    pilot = measure(conditional, _PILOT_REPEATS, 0).values
    noisiest = ratio(pilot.std(axis=0), pilot.mean(axis=0)).argmax()

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        values, unreliable_share = measure(conditional, count, noise_seed(rng))
        tally.add(values[:, noisiest])
        tally.note(_ALL_QUANTITIES, values.sum(axis=0))
        tally.note(_UNRELIABLE, values[:, noisiest] @ unreliable_share)

    problems_per_repeat = pilot.shape[1] * len(inner.branches)
    tally = sample_until(
        batch,
        inner.problem,
        run,
        least=_LEAST_REPEATS,
        most=max(_SMALLEST_TASK, _PROBLEMS_PER_TASK // problems_per_repeat),
        patience=_MOST_REPEATS_WITHOUT_CROSSING,
    )
    diagnostics = []
    if tally.total:
        unreliable_share = tally.sums[_UNRELIABLE] / tally.count / tally.mean
        diagnostics = tally.diagnostics(run) + inner_diagnostics(unreliable_share, conditional)
    return tally.sums[_ALL_QUANTITIES] / tally.count, diagnostics
