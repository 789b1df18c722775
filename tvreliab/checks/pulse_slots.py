"""Whether a process of overlapping pulses has enough slots.

Each pulse that acts takes one slot, with a column of u for its amplitude. A pulse that finds them
all full is left out, so pf may be too low by as much as the probability that this ever happens.
"""

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.graph.layout import Layout
from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array

# Rates that vary get as many samples as fit in `_VALUES_AT_ONCE`, within these limits. Each sample
# has a time of its own, so they also scan the period.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2000, 40_009
_VALUES_AT_ONCE = 2**22

# The slots fill only under rare, high rates. So half of the samples are drawn wider, by this much
# variance in all. It is shared among the rates' variables, lest many of them scatter the weights.
_ADDED_VARIANCE = 12

_HARMLESS_SHARE = 0.005  # of pf: a quarter of the usual rtol
_NEGLIGIBLE = 1e-30  # a probability that is no cause for a warning even where pf is zero


def _rate_samples(layout: Layout, count: int) -> tuple[Array, Array]:
    """States u (count, size) in which the rates' variables are drawn, and their weights (count,).

    The density is q = (phi + phi_s) / 2 over those k variables, where phi_s has the standard
    deviation s. The weight phi / q is 2 / (1 + exp((1 - 1 / s^2) |u|^2 / 2 - k log s)).
    """
    rng = np.random.default_rng(0)
    columns = list(layout.rate_columns)
    wide = np.sqrt(1 + _ADDED_VARIANCE / max(len(columns), 1))
    noise = rng.standard_normal((count, len(columns)))
    scale = np.where(rng.random((count, 1)) < 0.5, wide, 1.0)
    u = np.zeros((count, layout.size))
    u[:, columns] = noise * scale
    log_ratio = 0.5 * (1 - wide**-2) * np.square(u).sum(axis=1) - len(columns) * np.log(wide)
    return u, 2 / (1 + np.exp(log_ratio))


def overflow(problem: Problem, start: float, end: float) -> dict[int, float]:
    """By the index of each such process: a bound on the probability that its slots ever fill.

    The bound is the mean number of times that they fill, over the period and any random rates.
    """
    layout = problem.layout
    if not layout.chained.any():
        return {}
    count = 1
    if layout.rate_sources:
        count = int(np.clip(_VALUES_AT_ONCE // layout.size, _FEWEST_SAMPLES, _MOST_SAMPLES))
    u, weights = _rate_samples(layout, count)
    rates = problem.rates(u, np.linspace(start, end, count))

    chances = {}
    for index, process in enumerate(layout.processes):
        times_full = process.overflow_count(rates.of(process), end - start)
        if times_full is None:
            continue
        if layout.rate_sources <= {"R"}:
            # A sample's rates then hold for a whole history, which counts once at the most.
            times_full = np.minimum(times_full, 1.0)
        chances[index] = min(float(weights @ times_full) / count, 1.0)
    return chances


def overflow_diagnostics(problem: Problem, start: float, end: float, pf: float) -> list[Diagnostic]:
    """Warn of each process whose slots fill with a probability that matters beside `pf`."""
    diagnostics = []
    for index, chance in overflow(problem, start, end).items():
        if chance > max(_HARMLESS_SHARE * pf, _NEGLIGIBLE):
            process = problem.layout.processes[index]
            message = (
                f"{process.name!r} is followed up to {process.pulse_slots} pulses at once, and "
                f"more have a probability of up to {chance:.1g}. The result may be that much too "
                "low: raise its max_pulses."
            )
            diagnostics.append(Diagnostic(Code.TOO_FEW_PULSE_SLOTS, message, process.name))
    return diagnostics
