"""The probability of getting through a service history, and dividing by it.

    P(fails later | survived) = P(survives, and then fails) / P(survives)

The two come from separate runs, so their errors are independent.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.crossing import nested
from tvreliab.crossing.conditional import Conditional
from tvreliab.diagnostics import Code, Diagnostic, about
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

# Survival is sampled to a third of rtol. Errors add in squares, so that adds 5% to the result's.
SURVIVAL_RTOL_DIVISOR = 3

# Beyond this pf the survivors are sampled for themselves. As 1 - pf, their probability would have
# pf / (1 - pf) times the relative error of pf, which grows without limit.
MANY_FAIL = 0.3

_GRID_RTOL = 0.02  # for the time grid of the survivors' histories: that of an ordinary analysis
_PILOT_SAMPLES = 1000  # in each round of fitting the proposal

# Each sample is a whole history or a time integral, so the batches are small.
_FIRST_SAMPLES, _LARGEST_BATCH = 2000, 4000
_PATIENCE = 50_000  # samples without a survivor, after which none is taken to exist

# Where crossings clump, the formula overstates the exponent of exp(-E[N+]). That does great harm
# once the exponent is large: at this probability it is 3.
_UNRELIABLE_BY_FORMULA = 0.05

# A history contradicts the model if its probability is below this, or cannot be told from zero.
_LEAST_SURVIVAL = 1e-6
_STANDARD_ERRORS_FROM_ZERO = 3

_ALL_BUT_CERTAIN = 0.99  # a survival whose faults can change the result by no more than about 1%

# (N,): an unbiased estimate of the chance of survival for each state of R, times its weight.
_Survives = Callable[[States, np.random.Generator], Array]


def conditional_formula(period: SearchedPeriod, run: Run) -> Conditional:
    """The outcrossing formula for pf given R, with its time nodes and inner samples fitted."""
    sampler, _ = nested.prepared(Conditional.of(period, "auto", True), run, False)
    return sampler.conditional


def _survives_by_formula(period: SearchedPeriod, run: Run) -> _Survives:
    conditional = conditional_formula(period, run)
    problem = period.problem
    end = np.array([period.end])

    def survives(states: States, rng: np.random.Generator) -> Array:
        weights = problem.weight(states.u)
        failed = conditional(states.u, end, nested.noise_seed(rng)).curve[:, 0]
        return weights * (1 - failed)

    return survives


def _survives_by_histories(period: SearchedPeriod, run: Run) -> _Survives:
    """Each state gets one history, and counts if none of its check points fails."""
    estimator = first_passage.prepared(period, replace(run, rtol=_GRID_RTOL))[0]
    plan = estimator.bins.plan
    problem = period.problem

    def survives(states: States, rng: np.random.Generator) -> Array:
        values = problem.weight(states.u)
        # The columns of the processes are placeholders, since each history draws them anew.
        loads = np.zeros((len(values), problem.size - problem.layout.r_size))
        for rows, paths in histories(plan, np.hstack([states.u, loads]), None, rng):
            values[rows] *= paths.weights * ~paths.failed.any(axis=1)
        return values

    return survives


def unlikely_survival(period: SearchedPeriod, run: Run) -> Estimate:
    """The probability of surviving `period`, by importance sampling of the survivors' R.

    Given R, survival is read from one sampled history, or from the outcrossing formula where
    histories are too long.
    """
    plan = first_plan(period, _GRID_RTOL)
    by_formula = bool(points_in(plan, period.branches[0].u) > AUTO_POINTS or obstacle(plan))
    survives = (_survives_by_formula if by_formula else _survives_by_histories)(period, run)
    proposal = survivor_proposal(
        period, lambda states: survives(states, run.rng), run.rng, _PILOT_SAMPLES
    )

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        tally.add(survives(states, rng) * proposal.weights(states))

    tally = sample_until(
        batch, period.problem, run, least=_FIRST_SAMPLES, most=_LARGEST_BATCH, patience=_PATIENCE
    )
    alive = tally.estimate("survival", run)
    if by_formula and alive.value < _UNRELIABLE_BY_FORMULA:
        message = (
            f"survival has a probability of only {alive.value:.1g}, which the outcrossing formula "
            "does not give reliably. The result may be far too low."
        )
        alive.diagnostics.append(Diagnostic(Code.SURVIVAL_UNLIKELY, message))
    return alive


def refuse_contradiction(alive: Estimate, until: float) -> None:
    """Refuse to divide by a probability of survival that may be zero."""
    noise = _STANDARD_ERRORS_FROM_ZERO * (alive.std_error or 0.0)
    if not alive.value > max(_LEAST_SURVIVAL, noise):
        raise ConvergenceError(
            f"The structure is all but certain to fail before time {until:g}, so its survival "
            "contradicts the model, or this method. Check the loads and resistances."
        )


def given_survival(joint: Estimate, alive: Estimate, until: float) -> Estimate:
    """`joint` / `alive`, where `joint` is the probability of surviving `until` and then failing."""
    refuse_contradiction(alive, until)
    alive_error = alive.std_error or 0.0
    result = replace(joint, value=min(joint.value / alive.value, 1.0))
    if joint.std_error is not None:
        error = np.hypot(joint.std_error, result.value * alive_error)
        result.std_error = float(error / alive.value)
        result.interval = interval_of(result.value, result.std_error)
        if not joint.value and joint.interval:  # no failure was seen, which gives a bound only
            result.interval = 0.0, min(joint.interval[1] / alive.value, 1.0)
    if joint.account is not None:
        result.account = joint.account.scaled(1 / alive.value, alive_error / alive.value)
    if alive.value < _ALL_BUT_CERTAIN:
        result.diagnostics += about("the service history", alive.diagnostics)
    return result
