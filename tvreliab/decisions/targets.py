"""Target reliabilities of the JCSS Probabilistic Model Code."""

from typing import Any, NamedTuple

from scipy.special import ndtr

from tvreliab.checks import options
from tvreliab.numeric.time_axis import TimeAxis

_CONSEQUENCES = ("serviceability", "minor", "moderate", "large")
_JCSS = {"high": (1.3, 3.1, 3.3, 3.7), "normal": (1.7, 3.7, 4.2, 4.4), "low": (2.3, 4.2, 4.4, 4.7)}


class Target(NamedTuple):
    """A reliability index for one year, and the yearly failure rate Phi(-beta)."""

    beta: float
    failure_rate: float


def target(consequences: str = "moderate", cost_of_safety: str = "normal") -> Target:
    """The yearly target of the JCSS Probabilistic Model Code (2001).

    `consequences` of failure are "minor", "moderate" or "large", or "serviceability" for that
    kind of limit state. The relative `cost_of_safety` is "high", "normal" or "low".
    """
    column = _CONSEQUENCES.index(options.choice("consequences", consequences, _CONSEQUENCES))
    beta = _JCSS[options.choice("cost_of_safety", cost_of_safety, _JCSS)][column]
    return Target(beta, float(ndtr(-beta)))


def rate_of(name: str, limit: Any, axis: TimeAxis) -> float:
    """Failures in the model's unit of time: from a number, which is that already, or a target."""
    if isinstance(limit, Target):
        return limit.failure_rate / axis.year
    return options.number(name, limit)
