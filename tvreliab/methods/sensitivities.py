"""The derivatives of FORM's beta in each `pm.Data`, and in each variable's mean and std.

At a design point u*, d beta / d theta = (dg / d theta) / |grad g|, with u* held. Where loads are
intermittent, beta is the generalised index, and every design point adds such a term, and one for
the chance of its combination.
"""

from tvreliab.graph.problem import Problem
from tvreliab.graph.sensitivity import Sensitivity
from tvreliab.instant.approximations import Approximation, sensitivity_terms
from tvreliab.numeric.arrays import Array

# The derivative of a chance of being on is that of its stationary value. It is left out where the
# true chance lags behind that one by more than this share, since it would then be wrong.
_LARGEST_LAG = 0.01


def beta_sensitivities(
    problem: Problem, t: float, approximation: Approximation, differentiate: Sensitivity
) -> dict[str, Array]:
    totals: dict[str, Array] = {}
    for point, u, margin_weights, chance_weight in sensitivity_terms(approximation):
        terms = differentiate(problem, u, t, point.on, margin_weights, chance_weight)
        for name, term in terms.items():
            totals[name] = totals.get(name, 0.0) + term
    if problem.occupancy is not None and problem.occupancy.lag(t).max() > _LARGEST_LAG:
        return {name: total for name, total in totals.items() if name not in differentiate.timing}
    return totals
