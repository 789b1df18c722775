"""The probability of getting through a service history, and dividing by it."""

from dataclasses import replace

import numpy as np

from tvreliab.crossing import nested
from tvreliab.crossing.conditional import Conditional
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    about,
)
from tvreliab.errors import ConvergenceError
from tvreliab.instant.estimate import Estimate, Run, Tally, interval_of
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import States
from tvreliab.paths import first_passage
from tvreliab.paths.free import survivor_proposal
from tvreliab.paths.grid import AUTO_POINTS, first_plan, obstacle, points_in
from tvreliab.paths.histories import histories
from tvreliab.period.search import SearchedPeriod


def unlikely_survival(period: SearchedPeriod, run: Run) -> Estimate:
    """Sampled for itself: as one less the probability of failure, it would be lost in noise."""
    problem, r_size, end = period.problem, period.problem.layout.r_size, np.array([period.end])
    plan = first_plan(period, 0.02)
    by_formula = bool(points_in(plan, period.branches[0].u) > AUTO_POINTS or obstacle(plan))
    if by_formula:
        conditional = nested.prepared(Conditional.of(period, "auto", True), run, False)[
            0
        ].conditional
    else:
        plan = first_passage.prepared(period, replace(run, rtol=0.02))[0].slots.plan

    def alive(states: States, rng: np.random.Generator = run.rng) -> Array:
        values = problem.weight(states.u)
        if by_formula:
            return values * (1 - conditional(states.u, end, nested.noise_seed(rng)).curve[:, 0])
        u = np.hstack([states.u, np.zeros((len(values), problem.size - r_size))])
        for rows, paths in histories(plan, u, None, rng):
            values[rows] *= paths.weights * ~paths.failed.any(axis=1)
        return values

    proposal = survivor_proposal(period, alive, run.rng, 1000)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        tally.add(alive(states, rng) * proposal.weights(states))

    tally = sample_until(batch, problem, run, least=2000, most=4000, patience=50_000)
    result = tally.estimate("survival", run)
    if by_formula and result.value < 0.05:
        result.diagnostics.append(
            Diagnostic(
                Code.SURVIVAL_UNLIKELY,
                f"survival has a probability of only {result.value:.1g}, which the outcrossing formula "
                "does not give reliably. The result may be far too low.",
            )
        )
    return result


def refuse_contradiction(alive: Estimate, until: float) -> None:
    if not alive.value > max(1e-6, 3 * (alive.std_error or 0.0)):
        raise ConvergenceError(
            f"The structure is all but certain to fail before time {until:g}, so its survival "
            "contradicts the model, or this method. Check the loads and resistances."
        )


def given_survival(joint: Estimate, alive: Estimate, until: float) -> Estimate:
    """`joint` is the probability of surviving and then failing."""
    refuse_contradiction(alive, until)
    result = replace(joint, value=min(joint.value / alive.value, 1.0))
    if joint.std_error is not None:
        error = np.hypot(joint.std_error, result.value * (alive.std_error or 0.0))
        result.std_error = float(error / alive.value)
        result.interval = interval_of(result.value, result.std_error)
        if not joint.value and joint.interval:
            result.interval = 0.0, min(joint.interval[1] / alive.value, 1.0)
    if joint.account is not None:
        result.account = joint.account.scaled(
            1 / alive.value, (alive.std_error or 0.0) / alive.value
        )
    if alive.value < 0.99:
        result.diagnostics += about("the service history", alive.diagnostics)
    return result
