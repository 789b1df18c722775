"""The expectation over R of the conditional outcrossing formula (Rackwitz 1993), by sampling.

With nothing held fixed and no exponent, the same loop gives the upper bound P(t1) + E[N+].
"""

from dataclasses import dataclass, replace

import numpy as np

from tvreliab.crossing.conditional import Conditional, Outcome
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.instant.adaptive import adapt, defended
from tvreliab.instant.approximations import differs, mode_of
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Component, Mixture, States, broad, scaled
from tvreliab.period.exposure import exposures
from tvreliab.period.search import SearchedPeriod, search_period

_MOST_DRAWS = 512
_LEADING = 6  # branches: the first are the total's, and the last were added for the steps


def seeds_over_r(period: SearchedPeriod) -> tuple[list[Component], list[Component]]:
    """Components at each branch's critical R: for the whole period, and for shorter ones too."""
    r_size = period.problem.layout.r_size
    groups = [exposures(period.branches[:64], period.span)]
    tracks = replace(period, branches=period.branches[:6]).follow(period.curve_times)
    lowest = np.minimum.accumulate([[point.beta for point in track] for track in tracks], axis=1)
    steps = np.flatnonzero(np.diff(lowest.min(axis=0) // 0.7))
    for k in np.union1d([0, 5, 20], steps):
        worst = [min(track[: k + 1], key=lambda point: point.beta) for track in tracks]
        groups.append(exposures(worst, period.curve_times[k] - period.start))
    components = []
    for _, logs, centres in groups:
        components.append(list(map(Component.plain, np.exp(logs - logs.max()), centres)))
    explored = [
        Component.plain(c.weight, c.mean[:r_size], scale=c.rest if r_size > 8 else 1.0)
        for c in period.found.explored
    ]
    start = scaled(components[0], 0.8) + scaled(explored, 0.2)
    if period.steps is not None:  # any branch may govern a step, whatever its share of the total
        for part in (period.branches[:_LEADING], period.branches[-_LEADING:]):
            components.append([Component.plain(1.0, r) for r in exposures(part, period.span).r])
    return start, start + [c for group in components[1:] for c in scaled(group, 0.5)]


@dataclass(frozen=True)
class Sampler:
    """Draws weighted samples of R. With no R to draw, only the inner noise differs."""

    conditional: Conditional
    proposal: Mixture | None

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.proposal is None:
            return np.zeros((count, 0)), np.ones(count)
        states = self.proposal.draw(count, rng)
        weights = self.proposal.weights(states) * self.conditional.inner.problem.weight(states.u)
        return states.u, weights


def noise_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def prepared(
    conditional: Conditional, run: Run, adapted: bool = True
) -> tuple[Sampler, list[Diagnostic]]:
    """Fit the proposal, the time nodes and the number of inner lines to the problem."""
    period, fixed = conditional.inner.period, conditional.inner.fixed
    end, proposal = np.array([period.end]), None
    if fixed:
        start, seeds = seeds_over_r(period)
        wide = broad(fixed, abs(period.branches[0].beta))

        # Failure at the start may outweigh every later step, and the seeds serve it well enough.
        ends = end if period.steps is None else np.unique(period.steps[[1, -1]])

        def integrand(states: States) -> Array:
            curve = conditional(states.u, ends, noise_seed(run.rng)).curve
            values = curve[:, -1] - curve[:, :-1].sum(axis=1)
            return values * period.problem.weight(states.u)

        proposal = defended(start, seeds, wide)
        if adapted:
            count = 300 if len(conditional.nodes) > 30 else 600
            proposal = adapt(
                integrand,
                seeds,
                wide,
                run.rng,
                count=count,
                start=start,
                seeded=period.curve_share,
                spent=lambda: period.problem.evaluations > 0.15 * run.max_evaluations,
            )
    sampler = Sampler(conditional, proposal)
    # Where R sets the life, each sample vouches for the nodes at one time only.
    pilot = 1024 if period.set_by_r else 256
    r, weights = sampler.draw(pilot if fixed else 1 if conditional.level != "auto" else 16, run.rng)
    conditional, diagnostics = conditional.resolved(r, weights, run)
    while conditional.level == "auto" and conditional.draws < _MOST_DRAWS:
        r, weights = sampler.draw(128 if fixed else 32, run.rng)
        outcome = conditional(r, end, noise_seed(run.rng))
        # What is left of the bias is about the square of the correction, over the answer.
        if abs(weights @ outcome.correction) <= 0.75 * run.rtol * (weights @ outcome.curve[:, 0]):
            break
        conditional = replace(conditional, draws=4 * conditional.draws)
    return Sampler(conditional, proposal), diagnostics


def _note(tally: Tally, r: Array, weights: Array, outcome: Outcome) -> None:
    values = weights * outcome.curve[:, -1]
    tally.add(values)
    tally.note_curve(weights[:, None] * outcome.curve)
    by_branch = values[:, None] * outcome.branches
    tally.note("branches", by_branch.sum(axis=0))
    tally.note("doubtful", values @ outcome.doubtful)
    for key, power in (("first", 1), ("second", 2)):
        inner = np.einsum("nb,nbi->i", by_branch, outcome.centres**power)
        tally.note(key, np.concatenate([values @ r**power, inner + (power - 1) * values.sum()]))


def _sampled(sampler: Sampler, run: Run) -> Tally:
    conditional = sampler.conditional
    period = conditional.inner.period

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        r, weights = sampler.draw(count, rng)
        _note(tally, r, weights, conditional(r, period.account_times, noise_seed(rng)))

    if sampler.proposal is None and conditional.level != "auto":
        batch(1, tally := Tally(), run.rng)
        return tally
    most = int(np.clip(4 * conditional.rows_at_once(len(conditional.nodes)), 64, 4000))
    least = 32 if sampler.proposal is None and conditional.inner.size <= 1 else 500
    rule = Tally.shortfall if period.steps is None else Tally.shortfall_by_step
    return sample_until(
        batch, period.problem, run, least=least, most=most, patience=20_000, shortfall=rule
    )


def _described(tally: Tally, conditional: Conditional, method: str, run: Run) -> Estimate:
    """The estimate with its curve, and with what the branches say about its causes."""
    inner = conditional.inner
    result = tally.estimate(method, run)
    if tally.count == 1:
        result.std_error, result.interval, result.diagnostics = (
            0.0,
            (result.value, result.value),
            [],
        )
    result.account = tally.account(inner.period.account_times)
    if not result.value > 0:
        result.diagnostics.append(
            Diagnostic(
                Code.NO_FAILURE_SEEN,
                "No failure was seen. pf may be zero, but this method cannot put a bound on it.",
            )
        )
        return result.without_errors()
    shares = tally.sums["branches"]
    result.modes = np.bincount(
        [mode_of(branch) for branch in inner.branches], shares, len(inner.problem.layout.modes)
    )
    totals = inner.by_combination(shares)
    result.combinations = {
        on.tobytes(): t for on, t in zip(inner.combinations, totals, strict=True)
    }
    result.diagnostics += inner_diagnostics(
        tally.sums["doubtful"] / tally.count / tally.mean, conditional
    )
    return result


def inner_diagnostics(share: float, conditional: Conditional) -> list[Diagnostic]:
    if not share > 0.02:
        return []
    if conditional.level == "auto":
        return [
            Diagnostic(
                Code.G_JUMPS,
                f"g jumps across zero for {share:.0%} of the crossings of a smooth process, and their "
                "rate is then only approximate. Write g as a continuous margin.",
            )
        ]
    return [
        Diagnostic(
            Code.INNER_NOT_CONVERGED,
            f"The inner {conditional.level.upper()} problems behind {share:.0%} of the result did not "
            "converge or are singular. Leave the choice at 'auto'.",
        )
    ]


def _approximation_diagnostics(sampler: Sampler, value: float, name: str) -> list[Diagnostic]:
    """Compare an approximation with a small run that samples the inner problems."""
    given = sampler.conditional
    exact = Conditional.of(given.inner.period, "auto", given.nested, given.inner.counted)
    exact = replace(exact, nodes=given.nodes)
    rng, tally = np.random.default_rng(0), Tally()
    r, weights = sampler.draw(400 if len(given.nodes) < 30 else 100, rng)
    tally.add(weights * exact(r, given.nodes[-1:], 0).curve[:, 0])
    if not differs(value, tally.mean, tally.std_error):
        return []
    return [unreliable(name, value, tally.mean, tally.std_error)]


def unreliable(name: str, value: float, check: float, error: float) -> Diagnostic:
    return Diagnostic(
        Code.APPROXIMATION_CONTRADICTED,
        f"{name} is unreliable here: it gives {value:.3g}, and a quick sampling check of the same "
        f"formula gives {check:.2g} ± {error:.1g}. Leave the choices at 'auto'.",
    )


def _estimated(conditional: Conditional, method: str, run: Run) -> tuple[Estimate, Sampler, float]:
    """The estimate, its sampler, and its value before that is cut off at one."""
    sampler, diagnostics = prepared(conditional, run)
    tally = _sampled(sampler, run)
    result = _described(tally, sampler.conditional, method, run)
    result.diagnostics += diagnostics
    return result, sampler, tally.mean


def outcrossing(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    if period.steps is not None and not period.problem.layout.stationary and not run.costly:
        # A way to fail that adds little to the total may govern every step but the first.
        crossing = search_period(period.problem, period.start, period.end, only_crossings=True)
        period = period.with_points(crossing.branches)
    result, sampler, _ = _estimated(Conditional.of(period, level, nested=True), "outcrossing", run)
    if period.set_by_r and result.account is not None and result.std_error:
        result.account = result.account.with_counting_errors()
    if level != "auto":
        result.diagnostics += _approximation_diagnostics(sampler, result.value, f"inner={level!r}")
    return result


def unclipped_bound(period: SearchedPeriod, level: str, run: Run) -> tuple[Estimate, Sampler]:
    """P(t1) + E[N+], even where that exceeds one."""
    conditional = Conditional.of(period, level, nested=False)
    result, sampler, total = _estimated(conditional, "upper-bound", run)
    return replace(result, value=max(total, 0.0)), sampler


def upper_bound(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    result, sampler = unclipped_bound(period, level, run)
    if level != "auto":
        result = result.without_errors()
        result.diagnostics += _approximation_diagnostics(sampler, result.value, f"inner={level!r}")
    if result.value > 1:
        result.diagnostics.append(
            Diagnostic(
                Code.BOUND_ABOVE_ONE,
                f"P(t1) + E[N+] is {result.value:.3g}, so the bound says nothing.",
            )
        )
    return replace(result, value=min(result.value, 1.0))
