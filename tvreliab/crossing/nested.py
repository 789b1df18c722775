"""The nested outcrossing formula, averaged over R by importance sampling; and the upper bound.

All the crossings of one structure share its time-invariant variables R, so they are far from
independent. Given R they are much more nearly so. Rackwitz (1993, equations 5 and 19) therefore
applies the Poisson formula for each R, and averages afterwards. With P(t) the probability of being
in a failed state and nu(t) the outcrossing rate, both given R, the form that is used here is

    pf(R) = 1 - (1 - P(t1)) exp(-integral of nu / (1 - P) dt)
    pf    = mean over the samples r_i of w_i pf(r_i),    w_i = (density of R) / (proposal) at r_i.

Finding P and nu for one R and one time is an *inner problem*. `level` says how that is done: by
"form", by "sorm", or by line sampling for "auto". An analysis has four steps.

1. `Conditional.of` builds pf(R) as a function (conditional.py).
2. `prepared` fits the proposal, the time nodes and the number of lines to pilot runs (pilot.py).
3. `_sampled` draws samples of R until the standard error meets rtol.
4. `_described` turns their sums into an estimate, with its curve, its causes and its warnings.

The upper bound P(t1) + E[N+] takes the same steps. It is linear in P and nu, so R is integrated in
the inner problems and nothing is held fixed. Its samples differ only by the noise of their lines.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.conditional import Conditional, Outcome
from tvreliab.crossing.pilot import MANY_NODES, Sampler, noise_seed, prepared
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant.approximations import differs, mode_of
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod, search_period

# A task for a worker holds a few of the batches that fit in memory. The limits keep its overhead
# small, and leave enough tasks to share out.
_BATCHES_PER_TASK = 4
_SMALLEST_TASK = 64
_LARGEST_TASK = 4000

# The standard error is not trusted with fewer samples. Where there is no R to draw and one line
# covers the inner space, each sample is already close to the answer.
_LEAST_SAMPLES = 500
_LEAST_SAMPLES_ON_ONE_LINE = 32
# The proposal lies at the design points, so if this many samples are all zero, more will be too.
_MOST_SAMPLES_WITHOUT_FAILURE = 20_000

# Unreliable inner problems bring a warning if they carry more of the result than the default rtol.
_LARGEST_UNRELIABLE_SHARE = 0.02

# The samples that check FORM or SORM. They need only show a gross error, and must cost little.
_CHECK_SAMPLES = 400
_CHECK_SAMPLES_WITH_MANY_NODES = 100

# The keys of this module's sums in a `Tally`.
_BY_BRANCH = "branches"
_UNRELIABLE = "unreliable"


class _Solved(NamedTuple):
    estimate: Estimate  # its value is cut off at one
    unclipped: float
    sampler: Sampler


def outcrossing(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    """The failure probability of the period, by the nested formula."""
    if period.steps is not None and not period.problem.layout.stationary and not run.costly:
        # A design point that adds little to the total may govern every step but the first.
        by_rate = search_period(period.problem, period.start, period.end, only_crossings=True)
        period = period.with_points(by_rate.branches)
    result, _, sampler = _solved(Conditional.of(period, level, nested=True), "outcrossing", run)
    if period.set_by_r and result.account is not None and result.std_error:
        # Each sample then fails within about one step. A step that none hit needs an error too.
        result.account = result.account.with_counting_errors()
    if level != "auto":
        result.diagnostics += _checked_by_lines(sampler, result.value)
    return result


def unclipped_bound(period: SearchedPeriod, level: str, run: Run) -> tuple[Estimate, Sampler]:
    """P(t1) + E[N+], even where that exceeds one."""
    solved = _solved(Conditional.of(period, level, nested=False), "upper-bound", run)
    return replace(solved.estimate, value=max(solved.unclipped, 0.0)), solved.sampler


def upper_bound(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    """P(t1) + E[N+] as a probability: cut off at one, with a warning."""
    result, sampler = unclipped_bound(period, level, run)
    if level != "auto":
        result = result.without_errors()
        result.diagnostics += _checked_by_lines(sampler, result.value)
    return clipped_at_one(result)


def clipped_at_one(bound: Estimate) -> Estimate:
    """An estimate of P(t1) + E[N+], cut off at one with a warning if it is larger."""
    if not bound.value > 1:
        return bound
    message = f"P(t1) + E[N+] is {bound.value:.3g}, so the bound says nothing."
    diagnostics = [*bound.diagnostics, Diagnostic(Code.BOUND_ABOVE_ONE, message)]
    return replace(bound, value=1.0, diagnostics=diagnostics)


def _solved(conditional: Conditional, method: str, run: Run) -> _Solved:
    sampler, pilot_diagnostics = prepared(conditional, run)
    tally = _sampled(sampler, run)
    estimate = _described(tally, sampler.conditional, method, run)
    estimate.diagnostics += pilot_diagnostics
    return _Solved(estimate, tally.mean, sampler)


def _sampled(sampler: Sampler, run: Run) -> Tally:
    """Sample until the total meets rtol or, if the period has steps, until each of them does."""
    conditional = sampler.conditional
    period = conditional.inner.period

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        r, weights = sampler.draw(count, rng)
        _record(tally, r, weights, conditional(r, period.account_times, noise_seed(rng)))

    has_r = sampler.proposal is not None
    if not has_r and not conditional.is_sampled:  # nothing is random, so one sample is the answer
        tally = Tally()
        batch(1, tally, run.rng)
        return tally

    task_size = _BATCHES_PER_TASK * conditional.batch_size(len(conditional.nodes))
    nearly_exact = not has_r and conditional.inner.is_one_line
    return sample_until(
        batch,
        period.problem,
        run,
        least=_LEAST_SAMPLES_ON_ONE_LINE if nearly_exact else _LEAST_SAMPLES,
        most=int(np.clip(task_size, _SMALLEST_TASK, _LARGEST_TASK)),
        patience=_MOST_SAMPLES_WITHOUT_FAILURE,
        shortfall=Tally.shortfall if period.steps is None else Tally.shortfall_by_step,
    )


def _record(tally: Tally, r: Array, weights: Array, outcome: Outcome) -> None:
    """Add the samples `r` (N, fixed) with their `weights` (N,) to the running sums.

    Beside w pf(r) and its curve, the sums hold each branch's part, and the first two moments of u
    given failure. The importance of each variable is read from those moments. The inner variables
    are not sampled here, so each counts as a normal of unit variance about its design point.
    """
    values = weights * outcome.curve[:, -1]
    tally.add(values)
    tally.note_curve(weights[:, None] * outcome.curve)
    by_branch = values[:, None] * outcome.branch_shares
    tally.note(_BY_BRANCH, by_branch.sum(axis=0))
    tally.note(_UNRELIABLE, values @ outcome.unreliable_share)

    inner_first = np.einsum("nb,nbi->i", by_branch, outcome.design_points)
    inner_second = np.einsum("nb,nbi->i", by_branch, outcome.design_points**2) + values.sum()
    first = np.concatenate([values @ r, inner_first])
    second = np.concatenate([values @ r**2, inner_second])
    tally.note_moments(first, second)


def _described(tally: Tally, conditional: Conditional, method: str, run: Run) -> Estimate:
    """The estimate with its curve, and with the shares of the limit states and the combinations."""
    inner = conditional.inner
    result = tally.estimate(method, run)
    if tally.count == 1:  # nothing was random, so there is no sampling error to state or warn of
        result.std_error = 0.0
        result.interval = (result.value, result.value)
        result.diagnostics = []
    result.account = tally.account(inner.period.account_times)
    if not result.value > 0:
        message = "No failure was seen. pf may be zero, but this method cannot put a bound on it."
        result.diagnostics.append(Diagnostic(Code.NO_FAILURE_SEEN, message))
        return result.without_errors()

    by_branch = tally.sums[_BY_BRANCH]
    modes = [mode_of(branch) for branch in inner.branches]
    result.modes = np.bincount(modes, by_branch, minlength=len(inner.problem.layout.modes))
    result.combinations = {
        on.tobytes(): total
        for on, total in zip(inner.combinations, inner.by_combination(by_branch), strict=True)
    }
    unreliable_share = tally.sums[_UNRELIABLE] / tally.count / tally.mean
    result.diagnostics += inner_diagnostics(unreliable_share, conditional)
    return result


def inner_diagnostics(share: float, conditional: Conditional) -> list[Diagnostic]:
    """A warning if the `share` of a result that rests on unreliable inner problems is large."""
    if not share > _LARGEST_UNRELIABLE_SHARE:
        return []
    if conditional.is_sampled:
        message = (
            f"g jumps across zero for {share:.0%} of the crossings of a smooth process, and their "
            "rate is then only approximate. Write g as a continuous margin."
        )
        return [Diagnostic(Code.G_JUMPS, message)]
    message = (
        f"The inner {conditional.level.upper()} problems behind {share:.0%} of the result did not "
        "converge or are singular. Leave the choice at 'auto'."
    )
    return [Diagnostic(Code.INNER_NOT_CONVERGED, message)]


def _checked_by_lines(sampler: Sampler, value: float) -> list[Diagnostic]:
    """Compare a `value` from inner FORM or SORM with a short run that samples lines instead.

    The check has a fixed seed, so the same value always gets the same verdict.
    """
    approximate = sampler.conditional
    inner, nodes = approximate.inner, approximate.nodes
    by_lines = Conditional.of(inner.period, "auto", approximate.nested, inner.counted)
    by_lines = replace(by_lines, nodes=nodes)
    count = _CHECK_SAMPLES if len(nodes) < MANY_NODES else _CHECK_SAMPLES_WITH_MANY_NODES
    r, weights = sampler.draw(count, np.random.default_rng(0))
    check = Tally()
    check.add(weights * by_lines(r, nodes[-1:], seed=0).curve[:, 0])
    return contradiction(f"inner={approximate.level!r}", value, check.mean, check.std_error)


def contradiction(name: str, value: float, check: float, error: float) -> list[Diagnostic]:
    """A warning if a sampled `check`, with its standard `error`, contradicts an approximation."""
    if not differs(value, check, error):
        return []
    message = (
        f"{name} is unreliable here: it gives {value:.3g}, and a quick sampling check of the same "
        f"formula gives {check:.2g} ± {error:.1g}. Leave the choices at 'auto'."
    )
    return [Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)]
