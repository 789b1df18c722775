"""How a first-order method allows for a posterior: by its mean weight beyond a tangent plane."""

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import weight_beyond
from tvreliab.numeric.arrays import Array

# The samples of that mean. Its error is a 64th of the weight's scatter, small beside FORM's own.
WEIGHT_SAMPLES = 4096


def failure_weight(problem: Problem, alpha: Array, beta: float) -> float:
    """The mean weight of the half-space alpha . u > beta.

    If that holds the origin, it holds most of the probability, and the mean is taken as 1.
    """
    return weight_beyond(problem, alpha, beta, WEIGHT_SAMPLES) if beta > 0 else 1.0
