"""The failure probability at an instant by sampling, and the choice between samplers.

Each sampler estimates the sum, over the combinations of loads, of the integral of

    1{g <= 0} * chance of the combination * posterior weight * phi(u).

Throughout, a *relative variance* is that of one sample over pf^2. The samples needed are that over
rtol^2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant import subset as subset_simulation
from tvreliab.instant.adaptive import adapt, defended, narrowed, seed_at
from tvreliab.instant.estimate import SIGNIFICANT, Estimate, Run, Tally, binomial
from tvreliab.instant.exploration import fitted_to, hints_from
from tvreliab.instant.search import DesignPointSet, find_design_points
from tvreliab.instant.stages import sample_until
from tvreliab.instant.subset import Exploration
from tvreliab.numeric.arrays import BATCH_VALUES, TINY, Array, failing
from tvreliab.numeric.fast import normals
from tvreliab.numeric.mixture import Component, Mixture, States, broad, scaled

FIRST_STAGE = 4000  # samples: fewer would hardly save time, and could miss a rare, large weight
_LEAST_BATCH = 256  # below it, Python's overhead dominates
_LARGEST_BATCH = 2**16  # above it, nothing is gained, and workers have too few batches to share

# Plain sampling.
_COMMON = 0.1  # above this pf, plain sampling is as good as any
_COMMON_SAMPLES = 500  # about 50 of them fail at that pf, which is enough to tell
_FALLBACK_PATIENCE = 1_000_000  # samples without a failure, before settling for an upper bound
# The same in random numbers, which bounds the time with many variables. It is longer where the
# user has asked for plain sampling.
_FALLBACK_NUMBERS = 2e8
_REQUESTED_FACTOR = 5

# Importance sampling.
_CURVED_SEEDS = 12  # the most seeds whose curvatures are worth their cost
BLIND_REACH = 4.0  # how far the broad components look with no design point: a usual beta
_LARGEST_LOG_WEIGHT = 50.0  # keeps a seed's weight finite, where it outweighs all the others anyway
_IMPORTANCE_PATIENCE = 50_000  # samples without a failure, before plain sampling takes over
_BUDGET_OVER_PATIENCE = 5  # plain sampling needs the rest of the budget for its bound
# A round of fitting has a base of samples, and more for each of the first seeds. Its six rounds may
# take 30% of the budget, but a fit needs some samples whatever the budget.
PILOT = 2000
_PILOT_FOR_A_SEED = 100
_PILOT_SEEDS = 60
_BUDGET_OVER_PILOT = 20
_LEAST_PILOT = 100

# The quick estimate. At a plane with beta up to 5, it has an error of about 5%. Its seeds' weights
# are evened out, since they come from the first-order theory that is to be checked.
_QUICK_SAMPLES = 3000
_QUICK_SEEDED = 0.8
_QUICK_BROAD = 0.2
_QUICK_POWER = 0.7
_MISSED_SHARE = 0.05  # of pf: subset simulation is not faulted for missing less

# The exploration of "auto". Its cost grows with the combinations, the runs and the variables.
_EXPLORING_BUDGET = 0.4  # of the whole, which leaves most for the estimate
_EXPLORED_COMBINATIONS = 6
_EXPLORING_RUNS = 8
_EXPLORING_RUNS_IF_LARGE = 3
_LARGE_PROBLEM = 200  # variables

# The choices of "auto".
_GOOD_VARIANCE = 20  # the largest relative variance that needs no fitting: a few times a plane's
_COST_OF_FITTING = 60_000  # samples that take as long as fitting a proposal
_UNFITTED_WEIGHT = 0.1  # for the components as they were before the fit, in case it lost a region
_COMPONENTS_AS_A_SAMPLE = 300  # so many components double a sample's cost
# Subset simulation takes over if both the relative variance and that times a sample's cost are
# above these. It needs thousands of evaluations for a run, so it wins only against a poor proposal.
_POOR_VARIANCE = 300
_POOR_WORK = 3000
# The first stage has this share of the samples that the exploration says are needed. Then it meets
# the rare, large weights before its own error is believed. Two limits bound that for a small rtol.
_FIRST_STAGE_SHARE = 0.4
_FIRST_STAGE_OVER_VARIANCE = 1000
_LARGEST_FIRST_STAGE = 1e6
# The exploration contradicts the estimate only by this many standard errors of each. A few runs may
# agree by luck, so one run's cov is taken as at least the last figure.
_EXPLORATION_ERRORS = 4
_IMPORTANCE_ERRORS = 3
_LEAST_SCATTER = 0.25


def batch_size(problem: Problem, width: int = 1) -> int:
    """The most samples in a batch, where each also needs `width` values, as for its components."""
    widest = max(problem.size, width, len(problem.layout.modes))
    return int(np.clip(BATCH_VALUES // widest, _LEAST_BATCH, _LARGEST_BATCH))


def _prior_states(problem: Problem, t: float, count: int, rng: np.random.Generator) -> States:
    u = normals(rng, (problem.size, count)).T  # each variable's column is then contiguous
    on = problem.rates(u, t).draw(rng) if problem.layout.switches else np.zeros((count, 0), bool)
    return States(u, on, np.zeros(count, dtype=int))


def monte_carlo(problem: Problem, t: float, run: Run, patience: float = np.inf) -> Estimate:
    """Plain sampling. After `patience` samples without a failure, it gives an upper bound."""

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        if problem.update is None and not problem.layout.switches:
            u, margins = problem.failures(count, t, rng)  # the quicker way
            on = np.zeros((len(u), 0), dtype=bool)
        else:
            u, on, _ = _prior_states(problem, t, count, rng)
            margins = problem.margins(u, t, on)
            failed = np.flatnonzero(failing(margins))
            u, on, margins = u[failed], on[failed], margins[failed]
        values = problem.weight(u)
        tally.add(values, count)
        tally.note_states(u, on, margins, values)

    in_time = _FALLBACK_NUMBERS / max(problem.size, 1)
    patience = min(patience, in_time) if np.isfinite(patience) else _REQUESTED_FACTOR * in_time
    most = batch_size(problem)
    tally = sample_until(batch, problem, run, least=FIRST_STAGE, most=most, patience=patience)
    return binomial(tally, "monte-carlo", run)


def indicator_of(problem: Problem, t: float) -> Callable[[States], Array]:
    """The module's integrand without phi(u): what a state adds before its importance weight."""

    def indicator(states: States) -> Array:
        failed = ~(problem.g(states.u, t, states.on) > 0)
        values = np.where(failed, problem.rates(states.u, t).chance(states.on), 0.0)
        values[failed] *= problem.weight(states.u[failed])
        return values

    return indicator


class _Seeds(NamedTuple):
    """Components where failure is known, and broad ones that can reach any state."""

    aimed: list[Component]
    broad: list[Component]


def _seeds(problem: Problem, t: float, found: DesignPointSet) -> _Seeds:
    """The design points are weighted by first order. An exploration's components get as much."""
    logs = [point.log_probability for point in found.points]
    largest = max(logs, default=-np.inf)
    aimed = [
        seed_at(point, float(np.exp(log - largest)), curved=rank < _CURVED_SEEDS)
        for rank, (point, log) in enumerate(zip(found.points, logs, strict=True))
    ]
    for case in found.blank:
        if not case.safe:  # it fails everywhere
            weight = np.exp(min(np.log(max(case.chance, TINY)) - largest, _LARGEST_LOG_WEIGHT))
            aimed.append(Component.plain(float(weight), np.zeros(problem.size), case.on))
    aimed = scaled(aimed, 1.0) + scaled([c.widened() for c in found.explored], 1.0)
    reach = abs(found.points[0].beta) if found.points else BLIND_REACH
    on = problem.rates(np.zeros((1, problem.size)), t).explored()
    return _Seeds(aimed, broad(problem.size, reach, on))


def note_failures(
    tally: Tally, problem: Problem, t: float, states: States, weights: Callable[[Array], Array]
) -> None:
    """Evaluate the states, and add them to the tally. `weights(rows)` is asked only of failures."""
    margins = problem.margins(states.u, t, states.on)
    failed = np.flatnonzero(failing(margins))
    u, on, _ = states.take(failed)
    values = weights(failed) * problem.rates(u, t).chance(on)
    tally.add(values, len(states.u))
    tally.note_states(u, on, margins[failed], values)


def _sample_from(problem: Problem, t: float, proposal: Mixture, run: Run, least: int) -> Tally:
    """Importance sampling from a fixed proposal, with `least` samples in the first stage."""

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)

        def weights(rows: Array) -> Array:
            return proposal.weights(states.take(rows)) * problem.weight(states.u[rows])

        note_failures(tally, problem, t, states, weights)

    most = batch_size(problem, len(proposal.components))
    patience = min(_IMPORTANCE_PATIENCE, run.max_evaluations / _BUDGET_OVER_PATIENCE)
    return sample_until(batch, problem, run, least=least, most=most, patience=patience)


def _plain_will_do(problem: Problem, t: float, run: Run) -> bool:
    """Whether failure is common, or there is no variable for another sampler to work on."""
    u, on, _ = _prior_states(problem, t, _COMMON_SAMPLES, run.rng)
    if not problem.size:
        return True
    failed = ~(problem.g(u, t, on) > 0)
    return bool(problem.weight(u[failed]).sum() > _COMMON * len(u))


def _pilot_size(seeds: list[Component], run: Run) -> int:
    wanted = PILOT + _PILOT_FOR_A_SEED * min(len(seeds), _PILOT_SEEDS)
    return int(min(wanted, max(run.max_evaluations / _BUDGET_OVER_PILOT, _LEAST_PILOT)))


def importance(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Estimate:
    """Importance sampling from a mixture over all design points, fitted and defensive."""
    if _plain_will_do(problem, t, run):
        return replace(monte_carlo(problem, t, run), method="importance")
    seeds = _seeds(problem, t, found)
    count = _pilot_size(seeds.aimed, run)
    proposal = adapt(indicator_of(problem, t), seeds.aimed, seeds.broad, run.rng, count=count)
    tally = _sample_from(problem, t, proposal, run, least=FIRST_STAGE)
    if not tally.total:
        return replace(monte_carlo(problem, t, run, _FALLBACK_PATIENCE), method="importance")
    return replace(tally.estimate("importance", run), sampler=proposal)


def quick_tally(integrand: Callable[[States], Array], proposal: Mixture, count: int) -> Tally:
    """One repeatable batch of importance sampling: `count` samples, or as many as a batch holds."""
    count = min(count, BATCH_VALUES // max(proposal.size, 1))
    states = proposal.draw(count, np.random.default_rng(0))
    tally = Tally()
    tally.add(integrand(states) * proposal.weights(states))
    return tally


def quick_estimate(problem: Problem, t: float, found: DesignPointSet) -> Tally:
    """A rough, repeatable estimate by which to judge an approximation."""
    seeds = _seeds(problem, t, found)
    aimed = scaled(seeds.aimed, _QUICK_SEEDED, power=_QUICK_POWER)
    proposal = Mixture(aimed + scaled(seeds.broad, _QUICK_BROAD))
    return quick_tally(indicator_of(problem, t), proposal, _QUICK_SAMPLES)


def subset(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Estimate:
    """Subset simulation, checked against a quick estimate at the design points."""
    result = None
    if problem.size:
        result = subset_simulation.subset(problem, t, found.combinations(), run)
    if result is None:
        return replace(monte_carlo(problem, t, run, _FALLBACK_PATIENCE), method="subset")
    check = quick_estimate(problem, t, found)
    error = np.hypot(check.std_error, result.std_error or 0.0)
    if check.mean - result.value > max(SIGNIFICANT * error, _MISSED_SHARE * result.value):
        message = (
            f"Subset simulation has missed a way to fail: it gives {result.value:.3g}, and a quick "
            f"check at the design points gives {check.mean:.2g} ± {check.std_error:.1g}. Use "
            "method='importance'."
        )
        result.diagnostics.append(Diagnostic(Code.FAILURE_REGION_MISSED, message))
    return result


def _explore(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Exploration:
    """Explore the combinations of the weightiest points, and the likeliest with no point."""
    with_points = replace(found, blank=[]).combinations()[:_EXPLORED_COMBINATIONS]
    blank = sorted(found.blank, key=lambda case: (case.safe, -case.chance))
    combinations = np.array([*with_points, *(case.on for case in blank[:_EXPLORED_COMBINATIONS])])
    runs = _EXPLORING_RUNS if problem.size <= _LARGE_PROBLEM else _EXPLORING_RUNS_IF_LARGE
    budget = problem.evaluations + _EXPLORING_BUDGET * run.max_evaluations
    return subset_simulation.explore(
        problem, t, combinations, runs, replace(run, max_evaluations=budget)
    )


def _proposal_for(
    problem: Problem, t: float, found: DesignPointSet, explored: Exploration, run: Run
) -> tuple[Mixture, float]:
    """A proposal, and its relative variance as judged on the exploration's failures.

    A sample's mean square is pf times the mean, given failure, of its value. The exploration's
    states follow the distribution given failure, even where the proposal would seldom go.
    """
    aimed, wide = _seeds(problem, t, found)
    indicator = indicator_of(problem, t)
    states, weights = explored.thinned(run.rng)
    factors = indicator(states) * weights / weights.sum() / float(explored.estimates.mean())

    proposal = defended([narrowed(seed) for seed in aimed] or wide, aimed, wide)
    variance = float(factors @ proposal.weights(states))
    # Where the design points serve well enough, fitting would cost more than it saves.
    if variance < min(_GOOD_VARIANCE, _COST_OF_FITTING * run.rtol**2):
        return proposal, variance
    covering, fitted = fitted_to(explored, aimed, run.rng)
    aimed = scaled(aimed, 0.5) + scaled([component.widened() for component in fitted], 0.5)
    start = fitted + scaled(covering, _UNFITTED_WEIGHT)
    proposal = adapt(indicator, aimed, wide, run.rng, count=_pilot_size(aimed, run), start=start)
    return proposal, float(factors @ proposal.weights(states))


def _subset_is_better(problem: Problem, proposal: Mixture, variance: float, run: Run) -> bool:
    # A posterior's weights hinder the chains of subset simulation more than they do the proposal.
    if problem.update is not None:
        return False
    affordable = variance / run.rtol**2 < run.max_evaluations - problem.evaluations
    work = variance * (1 + len(proposal.components) / _COMPONENTS_AS_A_SAMPLE)
    return variance > _POOR_VARIANCE and (work > _POOR_WORK or not affordable)


def _consistent(tally: Tally, explored: Exploration) -> bool:
    """An exploration may miss a region or a combination, so only a higher one counts against."""
    if not tally.total:
        return False
    explored_pf = float(explored.estimates.mean())
    scatter = max(float(np.std(explored.estimates / explored_pf, ddof=1)), _LEAST_SCATTER)
    allowed = _EXPLORATION_ERRORS * scatter / np.sqrt(len(explored.estimates))
    allowed += _IMPORTANCE_ERRORS * tally.std_error / tally.mean
    return bool(np.log(explored_pf / tally.mean) < allowed)


def automatic(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Estimate:
    """Importance sampling, guided and then checked by a few runs of subset simulation.

    The exploration's failures show how large the importance weights really get. Where they are too
    large, or the two estimates disagree, subset simulation is run to the target instead.
    """
    if _plain_will_do(problem, t, run):
        return monte_carlo(problem, t, run)
    explored = _explore(problem, t, found, run)
    if not explored.weights.any():
        return importance(problem, t, found, run)
    hints = hints_from(problem, t, found.points, explored)
    if hints:
        found = find_design_points(problem, np.array([t]), hints=hints, earlier=found, rough=True)
    proposal, variance = _proposal_for(problem, t, found, explored, run)
    if _subset_is_better(problem, proposal, variance, run):
        return subset(problem, t, found, run)

    first_stage = variance * min(_FIRST_STAGE_OVER_VARIANCE, _FIRST_STAGE_SHARE / run.rtol**2)
    least = int(np.clip(first_stage, FIRST_STAGE, _LARGEST_FIRST_STAGE))
    tally = _sample_from(problem, t, proposal, run, least)
    result = replace(tally.estimate("importance", run), sampler=proposal)
    if _consistent(tally, explored):
        return result
    return _settled(result, subset(problem, t, found, run))


def _settled(by_importance: Estimate, by_subset: Estimate) -> Estimate:
    """The one to report. Each errs by missing failures, so if they differ the higher stands."""
    difference = abs(by_importance.value - by_subset.value)
    error = np.hypot(by_importance.std_error or 0.0, by_subset.std_error or 0.0)
    if difference <= SIGNIFICANT * error and by_importance.value:
        return by_importance
    result = max(by_importance, by_subset, key=lambda estimate: estimate.value)
    message = (
        f"Importance sampling ({by_importance.value:.3g}) and subset simulation "
        f"({by_subset.value:.3g}) disagree, and the higher is reported. Check it with "
        "method='monte-carlo' if you can."
    )
    result.diagnostics.append(Diagnostic(Code.SAMPLERS_DISAGREE, message))
    return result
