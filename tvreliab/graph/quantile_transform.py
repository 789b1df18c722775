"""A distribution as a map from a standard normal u, and the ways to build one from others.

The quantile transform of a distribution F is x = F^-1(Phi(u)). Its inverse, u = Phi^-1(F(x)), is
the normal score. The transforms of the named families are in `quantiles.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from tvreliab.graph import special as sp
from tvreliab.graph.compat import Tensor
from tvreliab.graph.inversion import inverse
from tvreliab.graph.special import Formula
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import normal_score

# It stands in for an infinite normal score, which would make derivatives NaN. Phi rounds to 0 or 1
# long before it, and its square is still a modest float.
_INFINITE_SCORE = 1e3
_LEAST_POSITIVE = 1e-308  # about the least float that has all its digits
_WEIGHT_TOLERANCE = 1e-6  # for the sum of a mixture's weights, which may have been float32

# A user's log-CDF that is NaN beyond this x has overflowed, and is taken to have reached one.
_OVERFLOWING_VALUE = 1e30
# It counts as a CDF if inverting it works at these scores, which are far enough out to expose one
# that does not run from 0 to 1. The tolerance allows for a formula with few digits in its tails.
_TEST_SCORES = (-5, 5)
_SCORE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class QuantileTransform:
    """A family of scalar distributions. All three formulas work element by element.

    `quantile(u, *parameters)` rises with u. `valid(*parameters)` says whether the parameters
    describe a distribution. `inverse(x, *parameters)` is the normal score, if it has a formula.
    """

    quantile: Formula
    valid: Formula
    inverse: Formula | None = None

    def normal_score(self, x: Tensor, *parameters: Tensor) -> Tensor:
        """The u whose quantile is `x`. Outside the support it is large, but finite."""
        score = self.inverse or inverse(self.quantile, len(parameters))
        return pt.clip(score(x, *parameters), -_INFINITE_SCORE, _INFINITE_SCORE)


class Distribution(NamedTuple):
    """A family together with its parameters."""

    transform: QuantileTransform
    parameters: list[Tensor]


def all_hold(*conditions: Tensor) -> Tensor:
    return reduce(pt.and_, conditions)


def finite_log(x: Tensor) -> Tensor:
    """log(x), which stays finite at zero and below."""
    return pt.log(pt.maximum(x, _LEAST_POSITIVE))


def shifted(base: QuantileTransform) -> QuantileTransform:
    """`base` moved by a further, first parameter."""
    return QuantileTransform(
        quantile=lambda u, loc, *parameters: loc + base.quantile(u, *parameters),
        valid=lambda loc, *parameters: base.valid(*parameters),
    )


def truncated(base: QuantileTransform) -> QuantileTransform:
    """`base` confined to its two further parameters, lower and upper, which may be infinite.

    With a and b the normal scores of the bounds, the result is the base's quantile at the v with
    Phi(v) = Phi(-u) Phi(a) + Phi(u) Phi(b). Both terms are positive, so nothing cancels.
    """

    def bound_score(bound: Tensor, parameters: list[Tensor]) -> Tensor:
        is_absent = pt.isinf(bound)
        # The median stands in for an infinite bound, whose unused derivative would be NaN.
        finite_bound = pt.switch(is_absent, base.quantile(sp.as_float(0.0), *parameters), bound)
        score = base.normal_score(finite_bound, *parameters)
        return pt.switch(is_absent, pt.sign(bound) * _INFINITE_SCORE, score)

    def quantile(u: Tensor, *arguments: Tensor) -> Tensor:
        *parameters, lower, upper = arguments
        a = bound_score(lower, parameters)
        b = bound_score(upper, parameters)
        v = sp.mixture_score(sp.log_ndtr(-u), sp.log_ndtr(u), a, b)
        return pt.clip(base.quantile(v, *parameters), lower, upper)  # against rounding

    def valid(*arguments: Tensor) -> Tensor:
        *parameters, lower, upper = arguments
        return all_hold(base.valid(*parameters), lower < upper)

    return QuantileTransform(quantile, valid)


def censored(base: QuantileTransform) -> QuantileTransform:
    """`base` clipped to its two further parameters, lower and upper."""

    def quantile(u: Tensor, *arguments: Tensor) -> Tensor:
        *parameters, lower, upper = arguments
        return pt.clip(base.quantile(u, *parameters), lower, upper)

    def valid(*arguments: Tensor) -> Tensor:
        *parameters, lower, upper = arguments
        return all_hold(base.valid(*parameters), lower <= upper)

    return QuantileTransform(quantile, valid)


def mixed(weights: list[Tensor], components: list[Distribution]) -> Distribution:
    """The mixture F(x) = the sum of w_i F_i(x), whose quantile is found as a root.

    Its parameters are each component's weight, followed by that component's own parameters.
    """
    families = [(transform, len(parameters)) for transform, parameters in components]

    def unpacked(arguments: tuple[Tensor, ...]) -> list[tuple[Tensor, Distribution]]:
        remaining = iter(arguments)
        return [
            (next(remaining), Distribution(transform, list(islice(remaining, parameter_count))))
            for transform, parameter_count in families
        ]

    def score(x: Tensor, *arguments: Tensor) -> Tensor:
        parts = unpacked(arguments)
        log_weights = [finite_log(weight) for weight, _ in parts]
        scores = [part.transform.normal_score(x, *part.parameters) for _, part in parts]
        return sp.mixture_score(*log_weights, *scores)

    def valid(*arguments: Tensor) -> Tensor:
        parts = unpacked(arguments)
        sums_to_one = pt.abs(sum(weight for weight, _ in parts) - 1) < _WEIGHT_TOLERANCE
        valid_parts = [
            all_hold(weight >= 0, part.transform.valid(*part.parameters)) for weight, part in parts
        ]
        return all_hold(sums_to_one, *valid_parts)

    packed = [
        argument
        for weight, component in zip(weights, components, strict=True)
        for argument in (weight, *component.parameters)
    ]
    return Distribution(QuantileTransform(inverse(score, len(packed)), valid, score), packed)


def from_log_cdf(log_cdf: Formula, parameter_count: int) -> QuantileTransform:
    """A family that is known only by `log_cdf(x, *parameters)`, and is as accurate as that is."""

    def score(x: Tensor, *parameters: Tensor) -> Tensor:
        u = sp.score_from_log_cdf(log_cdf(x, *parameters))
        return pt.switch(pt.isnan(u) & (x > _OVERFLOWING_VALUE), np.inf, u)

    quantile = inverse(score, parameter_count)

    def valid(*parameters: Tensor) -> Tensor:
        errors = [score(quantile(u, *parameters), *parameters) - u for u in _TEST_SCORES]
        return all_hold(*(pt.abs(error) < _SCORE_TOLERANCE for error in errors))

    return QuantileTransform(quantile, valid, score)


def from_density_table(points: Array, heights: Array) -> QuantileTransform:
    """A density that is linear between `points`, in proportion to `heights`. It has no parameters.

    The CDF and the survival function are each integrated from their own end, to keep their digits.
    """
    cdf = _share_of_area(points, heights)
    mirrored_cdf = _share_of_area(-points[::-1], heights[::-1])
    pdf = heights / np.trapezoid(heights, points)
    density: sp.Elementwise = sp.Elementwise(
        lambda x: np.interp(x, points, pdf, left=0.0, right=0.0),
        partials=lambda _, x: [sp.central_difference(density, [x], 0)],
    )
    score = sp.Elementwise(
        lambda x: normal_score(np.log(cdf(x)), np.log(mirrored_cdf(-x))),
        partials=lambda u, x: [density(x) * pt.exp(-sp.log_density(u))],
    )
    return QuantileTransform(inverse(score, 0), lambda: pt.constant(np.array(True)), score)


def _share_of_area(points: Array, heights: Array) -> Callable[[Array], Array]:
    """x -> the share of the area under a polyline that lies to the left of x."""
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    area = make_interp_spline(points, heights, k=1).antiderivative()
    return lambda x: area(np.clip(x, points[0], points[-1])) / area(points[-1])
