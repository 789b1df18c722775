"""The failure probability at an instant by sampling, and the choice between samplers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.graph.problem import Problem
from tvreliab.instant import subset as subsets
from tvreliab.instant.adaptive import adapt, defended, narrowed, seed_at
from tvreliab.instant.estimate import Estimate, Run, Tally, binomial
from tvreliab.instant.exploration import hints_from, taught_by
from tvreliab.instant.search import DesignPointSet, find_design_points
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array, failing
from tvreliab.numeric.fast import normals
from tvreliab.numeric.mixture import Component, Mixture, States, broad, scaled

_COMMON = 0.1  # above this, plain sampling is as good as any
_PATIENCE = 1_000_000  # plain samples without a failure, before settling for an upper bound
_SERVED = 20  # the largest relative variance of a sample that needs no learning
_LESSON = 60_000  # samples that cost as much as learning a proposal
_CURVED = 12  # the most seeds whose curvatures are worth their cost


def batch_size(problem: Problem, width: int = 1) -> int:
    return int(np.clip(2**21 // max(problem.size, width, len(problem.layout.modes)), 256, 2**16))


def _prior_states(problem: Problem, t: float, count: int, rng: np.random.Generator) -> States:
    u = normals(rng, (problem.size, count)).T
    on = problem.rates(u, t).draw(rng) if problem.layout.switches else np.zeros((count, 0), bool)
    return States(u, on, np.zeros(count, dtype=int))


def monte_carlo(problem: Problem, t: float, run: Run, patience: float = np.inf) -> Estimate:
    """Plain sampling."""

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        if problem.update is None and not problem.layout.switches:
            u, margins = problem.failures(count, t, rng)
            on = np.zeros((len(u), 0), dtype=bool)
        else:
            u, on, _ = _prior_states(problem, t, count, rng)
            margins = problem.margins(u, t, on)
            failed = np.flatnonzero(failing(margins))
            u, on, margins = u[failed], on[failed], margins[failed]
        values = problem.weight(u)
        tally.add(values, count)
        tally.note_states(u, on, margins, values)

    most = batch_size(problem)
    patience = min(patience, 2e8 / max(problem.size, 1) * (1 if np.isfinite(patience) else 5))
    tally = sample_until(batch, problem, run, least=4000, most=most, patience=patience)
    return binomial(tally, "monte-carlo", run)


def indicator_of(problem: Problem, t: float) -> Callable[[States], Array]:
    """What each state adds, before it is weighted by phi(u) over the proposal."""

    def indicator(states: States) -> Array:
        failed = ~(problem.g(states.u, t, states.on) > 0)
        values = failed * problem.rates(states.u, t).chance(states.on)
        values[failed] *= problem.weight(states.u[failed])
        return np.asarray(values)

    return indicator


def _seeds(
    problem: Problem, t: float, found: DesignPointSet
) -> tuple[list[Component], list[Component]]:
    """Components at the design points, and broad ones that can reach any state."""
    logs = [p.log_probability for p in found.points]
    seeds = [
        seed_at(p, float(np.exp(log - max(logs))), curved=i < _CURVED)
        for i, (p, log) in enumerate(zip(found.points, logs, strict=True))
    ]
    top = max(logs, default=-np.inf)
    for case in found.blank:
        if not case.safe:
            weight = np.exp(min(np.log(max(case.chance, 1e-300)) - top, 50.0))
            seeds.append(Component.plain(float(weight), np.zeros(problem.size), case.on))
    seeds = scaled(seeds, 1.0) + scaled([c.widened() for c in found.explored], 1.0)
    reach = abs(found.points[0].beta) if found.points else 4.0
    on = problem.rates(np.zeros((1, problem.size)), t).explored()
    return seeds, broad(problem.size, reach, on)


def note_failures(
    tally: Tally, problem: Problem, t: float, states: States, weights: Callable[[Array], Array]
) -> None:
    """`weights(rows)` is asked only for the rows that fail."""
    margins = problem.margins(states.u, t, states.on)
    failed = np.flatnonzero(failing(margins))
    u, on, _ = states.take(failed)
    values = weights(failed) * problem.rates(u, t).chance(on)
    tally.add(values, len(states.u))
    tally.note_states(u, on, margins[failed], values)


def _weighted(problem: Problem, t: float, proposal: Mixture, run: Run, least: int) -> Tally:
    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)

        def weights(rows: Array) -> Array:
            return proposal.weights(states.take(rows)) * problem.weight(states.u[rows])

        note_failures(tally, problem, t, states, weights)

    most = batch_size(problem, len(proposal.components))
    patience = min(50_000, run.max_evaluations / 5)  # plain sampling needs the rest for a bound
    return sample_until(batch, problem, run, least=least, most=most, patience=patience)


def _is_common(problem: Problem, t: float, run: Run) -> bool:
    u, on, _ = _prior_states(problem, t, 500, run.rng)
    return not problem.size or bool(
        problem.weight(u[~(problem.g(u, t, on) > 0)]).sum() > _COMMON * len(u)
    )


def _pilot(seeds: list[Component], run: Run) -> int:
    return int(min(2000 + 100 * min(len(seeds), 60), max(run.max_evaluations / 20, 100)))


def importance(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Estimate:
    """A mixture over all design points, adapted, with a defensive part."""
    if _is_common(problem, t, run):
        return replace(monte_carlo(problem, t, run), method="importance")
    seeds, wide = _seeds(problem, t, found)
    proposal = adapt(indicator_of(problem, t), seeds, wide, run.rng, count=_pilot(seeds, run))
    tally = _weighted(problem, t, proposal, run, least=4000)
    if not tally.total:
        return replace(monte_carlo(problem, t, run, _PATIENCE), method="importance")
    return replace(tally.estimate("importance", run), sampler=proposal)


def quick_estimate(problem: Problem, t: float, found: DesignPointSet) -> Tally:
    """A rough, repeatable estimate by which to judge an approximation."""
    seeds, wide = _seeds(problem, t, found)
    proposal = Mixture(scaled(seeds, 0.8, power=0.7) + scaled(wide, 0.2))
    states = proposal.draw(min(3000, 2**21 // problem.size), np.random.default_rng(0))
    tally = Tally()
    tally.add(indicator_of(problem, t)(states) * proposal.weights(states))
    return tally


def _worth_exploring(found: DesignPointSet, most: int) -> Array:
    """The combinations of the weightiest points, and the likeliest of those with no point."""
    blank = sorted(found.blank, key=lambda case: (case.safe, -case.chance))
    known = DesignPointSet(found.points, []).combinations()[:most]
    return np.array([*known, *(case.on for case in blank[:most])])


def subset(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Estimate:
    result = subsets.subset(problem, t, found.combinations(), run) if problem.size else None
    if result is None:
        return replace(monte_carlo(problem, t, run, _PATIENCE), method="subset")
    check = quick_estimate(problem, t, found)
    gap = check.mean - result.value
    if gap > max(3.5 * np.hypot(check.std_error, result.std_error or 0.0), 0.05 * result.value):
        result.diagnostics.append(
            Diagnostic(
                Code.FAILURE_REGION_MISSED,
                f"Subset simulation has missed a way to fail: it gives {result.value:.3g}, and a quick "
                f"check at the design points gives {check.mean:.2g} ± {check.std_error:.1g}. Use "
                "method='importance'.",
            )
        )
    return result


def automatic(problem: Problem, t: float, found: DesignPointSet, run: Run) -> Estimate:
    """Importance sampling, taught and then checked by subset simulation, which explores.

    The explorer's failures show how large the importance weights really get. Where they are too
    large, or the two estimates disagree, subset simulation is run to the target instead.
    """
    if _is_common(problem, t, run):
        return monte_carlo(problem, t, run)
    share = replace(run, max_evaluations=problem.evaluations + 0.4 * run.max_evaluations)
    combinations = _worth_exploring(found, 6)
    explored = subsets.explore(problem, t, combinations, 8 if problem.size <= 200 else 3, share)
    if not explored.weights.any():
        return importance(problem, t, found, run)
    hints = hints_from(problem, t, found.points, explored)
    if hints:
        found = find_design_points(problem, np.array([t]), hints=hints, earlier=found, rough=True)
    seeds, wide = _seeds(problem, t, found)
    indicator, rough = indicator_of(problem, t), float(explored.estimates.mean())
    keep = run.rng.permutation(np.flatnonzero(explored.weights))[: min(6000, 2**21 // problem.size)]
    states, weights = explored.states.take(keep), explored.weights[keep]
    seen = indicator(states) * weights / weights.sum() / rough

    def variance_of(proposal: Mixture) -> float:
        """Of one sample, relative to pf squared."""
        return float(seen @ proposal.weights(states))

    proposal = defended([narrowed(seed) for seed in seeds] or wide, seeds, wide)
    variance = variance_of(proposal)
    # Where the design points serve well enough, learning would cost more than it saves.
    if not variance < min(_SERVED, _LESSON * run.rtol**2):
        start, taught = taught_by(explored, seeds, run.rng)
        seeds = scaled(seeds, 0.5) + scaled([c.widened() for c in taught], 0.5)
        start = taught + scaled(start, 0.1)
        proposal = adapt(indicator, seeds, wide, run.rng, count=_pilot(seeds, run), start=start)
        variance = variance_of(proposal)
    affordable = variance / run.rtol**2 < run.max_evaluations - problem.evaluations
    work = variance * (1 + len(proposal.components) / 300)  # so many double a sample's cost
    # A posterior's weights hinder the chains of subset simulation more than they do this sampler.
    if problem.update is None and variance > 300 and (work > 3000 or not affordable):
        return subset(problem, t, found, run)
    least = int(np.clip(variance * min(1000, 0.4 / run.rtol**2), 4000, 1e6))
    tally = _weighted(problem, t, proposal, run, least)
    result = replace(tally.estimate("importance", run), sampler=proposal)
    # The explorer may miss a region or a combination, so only a higher estimate counts against.
    scatter = max(float(np.std(explored.estimates / rough, ddof=1)), 0.25)
    allowed = 4 * scatter / np.sqrt(len(explored.estimates))
    if tally.total and np.log(rough / tally.mean) < allowed + 3 * tally.std_error / tally.mean:
        return result
    return _settle(result, subset(problem, t, found, run))


def _settle(first: Estimate, second: Estimate) -> Estimate:
    """The two samplers seemed to disagree. Each errs by missing failures, so the higher stands."""
    gap = abs(first.value - second.value)
    if gap <= 3.5 * np.hypot(first.std_error or 0.0, second.std_error or 0.0) and first.value:
        return first
    result = max(first, second, key=lambda estimate: estimate.value)
    result.diagnostics.append(
        Diagnostic(
            Code.SAMPLERS_DISAGREE,
            f"Importance sampling ({first.value:.3g}) and subset simulation ({second.value:.3g}) "
            "disagree, and the higher is reported. Check it with method='monte-carlo' if you can.",
        )
    )
    return result
