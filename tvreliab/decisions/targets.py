"""Target reliabilities of the JCSS Probabilistic Model Code."""

from typing import Literal, NamedTuple

from scipy.special import ndtr

from tvreliab.checks import options
from tvreliab.numeric.time_axis import TimeAxis

Consequences = Literal["serviceability", "minor", "moderate", "large"]
CostOfSafety = Literal["high", "normal", "low"]

# The reliability index for one year, by the consequences of failure and the relative cost of
# safety.
_YEARLY_BETA = {
    "serviceability": {"high": 1.3, "normal": 1.7, "low": 2.3},
    "minor": {"high": 3.1, "normal": 3.7, "low": 4.2},
    "moderate": {"high": 3.3, "normal": 4.2, "low": 4.4},
    "large": {"high": 3.7, "normal": 4.4, "low": 4.7},
}


class Target(NamedTuple):
    """A target reliability for one year, as `tv.target` gives it. Files hold its fields by name.

    Attributes
    ----------
    beta
        The reliability index for one year.
    failure_rate
        The failures in a year, Phi(-beta).
    """

    beta: float
    failure_rate: float


def target(
    consequences: Consequences = "moderate", cost_of_safety: CostOfSafety = "normal"
) -> Target:
    """The yearly target reliability of the JCSS Probabilistic Model Code (2001).

    `tv.design_for`, `tv.optimize` and `tv.partial_factors` take it in place of a number. It is for
    one year, whatever the model's unit of time. The values are taken from secondary sources, so
    check them against the code that binds you.

    ==============  ==============  =====  ========  =====
    cost of safety  serviceability  minor  moderate  large
    ==============  ==============  =====  ========  =====
    high            1.3             3.1    3.3       3.7
    normal          1.7             3.7    4.2       4.4
    low             2.3             4.2    4.4       4.7
    ==============  ==============  =====  ========  =====

    Parameters
    ----------
    consequences
        Those of an ultimate failure: "minor", "moderate" or "large". For a serviceability limit
        state, give "serviceability".
    cost_of_safety
        The relative cost of making the structure safer: "high", "normal" or "low".

    Returns
    -------
    A named tuple of `beta`, the reliability index for one year, and `failure_rate`, which is
    Phi(-beta) in a year.

    Examples
    --------
    >>> usual = tv.target()
    >>> print(usual.beta, f"{usual.failure_rate:.2e}")
    4.2 1.33e-05
    >>> tv.target("large", cost_of_safety="low").beta
    4.7
    """
    by_cost = _YEARLY_BETA[options.choice("consequences", consequences, _YEARLY_BETA)]
    beta = by_cost[options.choice("cost_of_safety", cost_of_safety, by_cost)]
    return Target(beta, float(ndtr(-beta)))


def rate_of(name: str, limit: object, axis: TimeAxis) -> float:
    """Failures in the model's unit of time: from a number, which is that already, or a target.

    `name` is the argument's, for the message if it is neither.
    """
    if isinstance(limit, Target):
        return limit.failure_rate / axis.year
    return options.number(name, limit)
