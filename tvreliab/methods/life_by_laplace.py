"""A lifetime's mean, std and transform by Laplace's method over R (Rackwitz 2000, Appendix C).

Each is the mean over R of a function h(R) of the life given R. With y* the maximum of h(y) phi(y),

    E[h] = h(y*) exp(-|y*|^2 / 2) / sqrt(det(I - Hessian of log h at y*)).

The sampled lives of the outcrossing formula give the search its start, and check its result.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tvreliab.crossing.laplace import basis_of, expansion
from tvreliab.diagnostics import Code, Diagnostic, announce
from tvreliab.errors import ConvergenceError
from tvreliab.instant.approximations import differs
from tvreliab.instant.expectation import climb
from tvreliab.lifecycle import ageing
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.lives import Lives
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array

# Of the peak's place, in standard deviations. The derivatives of h are finite differences of a
# numerical integral, which would not allow a much tighter one.
_PEAK_TOLERANCE = 2e-3


def with_laplace(life: ageing.Life, sampled: Lifetime) -> Lifetime:
    """The lifetime `sampled`, with its moments and transform replaced. Infinite ones stay so."""
    mean = mean_square = np.inf
    if np.isfinite(sampled.mean):
        mean = _mean_over_r(life, "the mean", partial(Lives.means, power=1))
    if np.isfinite(sampled.std):
        mean_square = _mean_over_r(life, "the mean square", partial(Lives.means, power=2))
    # The two are approximated separately, so the variance can come out negative.
    std = float(np.sqrt(mean_square - mean**2)) if mean_square > mean**2 else sampled.std

    def transform(discounts: Array) -> Array:
        measures = [partial(Lives.transform, discount=discount) for discount in discounts]
        return np.array([_mean_over_r(life, "the transform", measure) for measure in measures])

    return replace(
        sampled, mean=mean, std=std, std_error=None, method="laplace", _transform=transform
    )


def _mean_over_r(life: ageing.Life, label: str, measure: Callable[[Lives], Array]) -> float:
    """The mean over R of `measure`, which gives a positive number for each life.

    It announces its own warning, since a transform is asked for after the analysis has ended.
    """
    problem = life.period.problem
    basis = basis_of(life.period)  # (directions, r_size): the part of R in which y lies

    def log_h(y: Array) -> Array:
        return np.log(measure(ageing.replayed(life.stages, y @ basis)))

    terms = life.cohort.weights * measure(life.lives)
    sampled = terms.sum()
    with running():
        centroid = basis @ (terms @ life.cohort.r) / sampled
        peak = climb(log_h, partial(expansion, log_h), centroid, _PEAK_TOLERANCE)
        if peak is None:
            raise ConvergenceError(
                f"Laplace's method found no smooth maximum for {label}. Use method='auto'."
            )
        value = peak.second_order * peak.weight(lambda y: problem.weight(y @ basis))
    if differs(value, sampled, 0.0):
        message = (
            f"Laplace's method is unreliable for {label}: it gives {value:.3g}, and sampling "
            f"{sampled:.3g}."
        )
        announce([Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)])
    return value
