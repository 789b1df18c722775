"""The mean outcrossing rate and the mean number of crossings, with R integrated like Q and S."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.crossing.conditional import Conditional, mean_of
from tvreliab.crossing.nested import inner_diagnostics, noise_seed, prepared
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.period.search import SearchedPeriod

# (rows, seed) -> values (rows, quantities), and the doubtful share of each row
Measure = Callable[[Conditional, int, int], tuple[Array, Array]]


def _mean(conditional: Conditional, measure: Measure, run: Run) -> tuple[Array, list[Diagnostic]]:
    """Sample until the noisiest of the quantities meets the target."""
    period, level = conditional.inner.period, conditional.level
    if level != "auto":
        value, doubtful = (part[0] for part in measure(conditional, 1, 0))
        exact = Conditional.of(period, "auto", nested=False, counted=conditional.inner.counted)
        check = measure(replace(exact, nodes=conditional.nodes, from_zero=True), 200, 0)[0]
        mean, error = check.mean(axis=0), check.std(axis=0) / np.sqrt(len(check))
        diagnostics = [
            Diagnostic(
                Code.APPROXIMATION_CONTRADICTED,
                f"{level.upper()} is unreliable here: it gives {value[k]:.3g}, and a quick sampling "
                f"check gives {mean[k]:.2g} ± {error[k]:.1g}. Use method='auto'.",
            )
            for k in range(len(value))
            if differs(value[k], mean[k], error[k])
        ]
        return value, diagnostics[:1] + inner_diagnostics(float(doubtful), conditional)
    pilot = measure(conditional, 100, 0)[0]
    noisiest = ratio(pilot.std(axis=0), pilot.mean(axis=0)).argmax()

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        values, doubtful = measure(conditional, count, noise_seed(rng))
        tally.add(values[:, noisiest])
        tally.note("all", values.sum(axis=0))
        tally.note("doubtful", values[:, noisiest] @ doubtful)

    most = max(64, 2**16 // pilot.shape[1] // len(conditional.inner.branches))
    tally = sample_until(batch, period.problem, run, least=300, most=most, patience=2000)
    diagnostics = []
    if tally.total:
        share = tally.sums["doubtful"] / tally.count / tally.mean
        diagnostics = tally.diagnostics(run) + inner_diagnostics(share, conditional)
    return tally.sums["all"] / tally.count, diagnostics


def mean_rate(
    period: SearchedPeriod, times: Array, level: str, run: Run
) -> tuple[Array, list[Diagnostic]]:
    def measure(conditional: Conditional, rows: int, seed: int) -> tuple[Array, Array]:
        fields = mean_of(conditional.fields(np.zeros((rows, 0)), times, seed)[0])
        rate = (fields.jumps + fields.out).sum(axis=2)
        weight = fields.failed.sum(axis=(1, 2)) + period.span * rate.sum(axis=1)
        return rate, ratio(fields.doubtful.sum(axis=(1, 2)), weight)

    return _mean(Conditional.of(period, level, nested=False, counted=False), measure, run)


def mean_crossings(period: SearchedPeriod, level: str, run: Run) -> tuple[float, list[Diagnostic]]:
    def measure(conditional: Conditional, rows: int, seed: int) -> tuple[Array, Array]:
        outcome = conditional(np.zeros((rows, 0)), np.array([period.end]), seed)
        return outcome.curve, outcome.doubtful

    conditional = replace(Conditional.of(period, level, nested=False), from_zero=True)
    sampler, diagnostics = prepared(conditional, run)
    value, more = _mean(sampler.conditional, measure, run)
    return float(value[0]), diagnostics + more
