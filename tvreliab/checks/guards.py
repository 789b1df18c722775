"""Checks on a model's numbers, before and after a method runs."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError, ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.undefined import refuse_undefined_median, undefined_diagnostics
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import index_of

_LIKELY = 3.7  # a rate must be valid out to this many standard deviations of each variable


def _times(problem: Problem, start: float, end: float, count: int) -> Array:
    once = problem.layout.stationary or start == end
    return np.array([start], dtype=float) if once else np.linspace(start, end, count)


def check_parameters(problem: Problem, start: float, end: float) -> None:
    """Refuse invalid ones, and then prepare the problem for this period."""
    for t in _times(problem, start, end, 33):
        for name in problem.invalid(t)[:1]:
            when = "" if problem.layout.stationary else f" at time {problem.origin + t:g}"
            raise ModelError(
                f"{name!r} has invalid parameters{when}: a negative std or scale, bounds in the "
                "wrong order, NaN, a covariance that is not symmetric and positive definite (add "
                "a little to its diagonal), a logcdf that does not rise over all x, or a transform "
                "that leaves it no values. Check its declaration, and any pm.Data that it uses."
            )
    if problem.layout.processes:
        _check_further_parameters(problem, start, end)
        _check_rates(problem, start, end)
        problem.look_back(start, end)


def _check_further_parameters(problem: Problem, start: float, end: float) -> None:
    t, layout = _times(problem, start, end, 257), problem.layout
    u = np.zeros((len(t), layout.size))
    for process in layout.processes:
        process.check_parameters(problem.parameters(process), u, t)


def overflow(problem: Problem, start: float, end: float) -> dict[int, float]:
    """For each process of overlapping pulses: the chance that they ever fill all its lanes."""
    layout = problem.layout
    if not layout.chained.any():
        return {}
    rng = np.random.default_rng(0)
    count = 1 if not layout.rate_sources else int(np.clip(2**22 // layout.size, 2000, 40_009))
    t, u = np.linspace(start, end, count), np.zeros((count, layout.size))
    columns = list(layout.rate_columns)
    # That is itself a rare event, so half of the samples are drawn wider.
    wide = np.sqrt(1 + 12 / max(len(columns), 1))
    u[:, columns] = rng.standard_normal((count, len(columns))) * np.where(
        rng.random((count, 1)) < 0.5, wide, 1.0
    )
    weights = 2 / (
        1 + np.exp(0.5 * (1 - wide**-2) * np.square(u).sum(axis=1) - len(columns) * np.log(wide))
    )
    rates, chances = problem.rates(u, t), {}
    for i, process in enumerate(layout.processes):
        full = process.overflow_count(rates.of(process), end - start)
        if full is None:
            continue
        # Only where nothing changes in time is a sample's count all in one history.
        steady = layout.rate_sources <= {"R"}
        chances[i] = min(float(weights @ (np.minimum(full, 1.0) if steady else full)) / count, 1.0)
    return chances


def overflow_diagnostics(problem: Problem, start: float, end: float, pf: float) -> list[Diagnostic]:
    """Overlapping pulses are counted up to a limit, which must be far out of reach."""
    processes = problem.layout.processes
    return [
        Diagnostic(
            Code.TOO_FEW_PULSE_SLOTS,
            f"{processes[i].name!r} is followed up to {processes[i].pulse_slots} pulses at once, and more "
            f"have a probability of up to {chance:.1g}. The result may be that much too low: raise "
            "its max_pulses.",
            processes[i].name,
        )
        for i, chance in overflow(problem, start, end).items()
        if chance > max(0.005 * pf, 1e-30)
    ]


def _check_rates(problem: Problem, start: float, end: float) -> None:
    layout = problem.layout
    times = _times(problem, start, end, 257)
    u, t = np.zeros((len(times), layout.size)), times
    if layout.rate_sources & {"R", "Q"}:
        axes = _LIKELY * np.eye(min(layout.size, 500), layout.size)
        u = np.vstack([u, axes, -axes, axes, -axes])
        t = np.concatenate([t, np.repeat([start, end], 2 * len(axes))])
    rates = problem.momentary_rates(u, t, raw=True)
    faults = [(p.name, p.rate_label, ~p.is_valid_rate(rates.of(p).rate)) for p in layout.processes]
    for p, release, share in zip(
        layout.intermittent, rates.release.T, rates.on_fraction.T, strict=True
    ):
        valid = np.isfinite(release) & (release >= 0) & (share >= 0) & (share <= 1)
        faults.append((p.name, p.presence_label, ~valid))
    for name, label, bad in faults:
        for i in np.flatnonzero(bad)[:1]:
            when = f" at time {problem.origin + t[i]:g}" * ("t" in layout.rate_sources)
            if u[i].any():
                raise ModelError(
                    f"The {label} of {name!r} can be negative or out of range{when}. Give it a "
                    "distribution that cannot be, such as tv.LogNormal."
                )
            raise ModelError(f"The {label} of {name!r} is negative or out of range{when}.")


def check_model(problem: Problem, start: float, end: float) -> None:
    check_parameters(problem, start, end)
    refuse_undefined_median(problem, _times(problem, start, end, 257))


@contextmanager
def blaming_nan(problem: Problem, times: list[float], points: list[Point]) -> Iterator[None]:
    """Where a method does not converge, NaN in g may be the better diagnosis."""
    try:
        yield
    except ConvergenceError:
        nan_diagnostics(problem, times, points, 0.0)
        raise


def nan_diagnostics(
    problem: Problem, times: list[float], points: list[Point], pf: float, share: float = 0.0
) -> list[Diagnostic]:
    """`share` is the part of pf that a sampler took from states where g is NaN."""
    beta, lead = min(index_of(min(pf, 0.5)), 8.0), np.zeros(problem.size)
    combinations = [problem.each_on]
    if points:
        beta, lead = max(index_of(min(pf, 0.5)) if pf else 0.0, points[0].beta), points[0].alpha
        times, combinations = (
            [*times, points[0].t],
            list({p.on.tobytes(): p.on for p in points}.values()),
        )
    if problem.layout.stationary:
        times = times[:1]
    diagnostics = undefined_diagnostics(
        problem, np.unique(times), np.array(combinations[:3]), beta, lead
    )
    if share > 0.01 and not diagnostics:
        diagnostics.append(
            Diagnostic(
                Code.G_UNDEFINED,
                f"g is NaN in states that make up {share:.0%} of pf. They count as failures.",
            )
        )
    return diagnostics
