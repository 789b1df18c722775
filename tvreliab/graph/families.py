"""The distributions that engineers need and PyMC lacks, as ordinary PyMC distributions.

PyMC wants two classes for each. The op, whose name ends in RV, says how to draw a value. The
distribution gives the density and the CDF, which `pm.sample` and observed variables need. The
reliability methods use neither, but the quantile transform in `quantiles.py`.
"""

from typing import TypeVar, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor import config
from pytensor.graph.basic import Variable
from pytensor.tensor.random import basic as random
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param

from tvreliab.graph.compat import Tensor, printed_as, set_default_transform
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array

_Values = TypeVar("_Values", Tensor, Array)

# For a smaller |xi| the GEV formulas are near 0 / 0, and two terms of their series take over.
# The relative error of those is about (xi z)^2, which is then near a float's precision.
_GUMBEL_XI = 1e-8


def gev_from_gumbel(z: Tensor, xi: Tensor) -> Tensor:
    """(exp(xi z) - 1) / xi: the standard GEV value at the quantile of the Gumbel value `z`."""
    is_gumbel = pt.abs(xi) < _GUMBEL_XI
    exact = pt.expm1(xi * z) / pt.switch(is_gumbel, 1.0, xi)
    return pt.switch(is_gumbel, z + 0.5 * xi * z * z, exact)


def _gumbel_from_gev(x: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """log(1 + xi x) / xi, which inverts `gev_from_gumbel`; and whether `x` is in the support."""
    is_gumbel = pt.abs(xi) < _GUMBEL_XI
    in_support = xi * x > -1
    exact = pt.log1p(pt.switch(in_support, xi * x, 0.0)) / pt.switch(is_gumbel, 1.0, xi)
    return pt.switch(is_gumbel, x - 0.5 * xi * x * x, exact), in_support


def hermite_cubic(z: _Values, h3: _Values | float, h4: _Values | float) -> _Values:
    """z + h3 He_2(z) + h4 He_3(z), with the Hermite polynomials He."""
    return z + h3 * (z * z - 1) + h4 * z * (z * z - 3)


def hermite_cubic_derivative(z: _Values, h3: _Values | float, h4: _Values | float) -> _Values:
    return 1 + 2 * h3 * z + 3 * h4 * (z * z - 1)


def _hermite_cubic_root(y: Tensor, h3: Tensor, h4: Tensor) -> Tensor:
    """The z at which a cubic that rises everywhere equals `y`.

    With w = z + shift the equation is w^3 + 3 p w = 2 q, where p > 0. Its one real root is
    w = 2 sqrt(p) sinh(arcsinh(q / p^1.5) / 3).
    """
    shift = h3 / (3 * h4)
    p = (1 - 3 * h4 - h3 * shift) / (3 * h4)
    q = (y - hermite_cubic(-shift, h3, h4)) / (2 * h4)
    return 2 * pt.sqrt(p) * pt.sinh(pt.arcsinh(q / p**1.5) / 3) - shift


def hermite(z: Tensor, h3: Tensor, h4: Tensor, softening: Tensor) -> Tensor:
    """Winterstein's Hermite model, as a function of the standard normal `z`.

    If `softening` is 1 it is the cubic, whose tails are heavier than a normal's. If it is -1 it is
    the inverse of the cubic, whose tails are lighter.
    """
    return pt.switch(softening > 0, hermite_cubic(z, h3, h4), _hermite_cubic_root(z, h3, h4))


class _DerivedRV(SymbolicRandomVariable):
    """The op of a variable that is a function of one draw from a basic distribution."""

    @staticmethod
    def draw(size: Variable, rng: Variable, *parameters: Tensor) -> tuple[Variable, Tensor]:
        """The generator after the draw, and the value."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, *parameters: Tensor, size: Tensor | None = None, rng: Variable | None = None
    ) -> Tensor:
        """A new variable of this family. PyMC calls this from `dist`."""
        tensors = [as_float(parameter) for parameter in parameters]
        rng = normalize_rng_param(rng)
        shape = cast(Tensor, normalize_size_param(size))
        if rv_size_is_none(shape):
            shape = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng, value = cls.draw(shape, rng, *tensors)
        outputs = [next_rng, value.astype(config.floatX)]  # `pm.sample` takes no other type
        op = cls(inputs=[rng, shape, *tensors], outputs=outputs)
        return op(rng, shape, *tensors)


def _basic_draw(
    op: RandomVariable, size: Variable, rng: Variable, *parameters: Tensor | float
) -> tuple[Variable, Tensor]:
    next_rng, value = op.make_node(rng, size, *map(as_float, parameters)).outputs
    return next_rng, value


@printed_as("GEV")
class GEVRV(_DerivedRV):
    name = "gev"
    extended_signature = "[rng],[size],(),(),()->[rng],()"

    @staticmethod
    def draw(size: Variable, rng: Variable, *parameters: Tensor) -> tuple[Variable, Tensor]:
        loc, scale, xi = parameters
        rng, z = _basic_draw(random.gumbel, size, rng, 0, 1)
        return rng, loc + scale * gev_from_gumbel(z, xi)


@printed_as("Frechet")
class FrechetRV(_DerivedRV):
    name = "frechet"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def draw(size: Variable, rng: Variable, *parameters: Tensor) -> tuple[Variable, Tensor]:
        shape, scale = parameters
        rng, z = _basic_draw(random.gumbel, size, rng, 0, 1)
        return rng, scale * pt.exp(z / shape)


@printed_as("Beta")
class ScaledBetaRV(_DerivedRV):
    name = "scaled_beta"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"

    @staticmethod
    def draw(size: Variable, rng: Variable, *parameters: Tensor) -> tuple[Variable, Tensor]:
        a, b, lower, upper = parameters
        rng, z = _basic_draw(random.beta, size, rng, a, b)
        return rng, lower + (upper - lower) * z


@printed_as("Exponential")
class ShiftedExponentialRV(_DerivedRV):
    name = "shifted_exponential"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @staticmethod
    def draw(size: Variable, rng: Variable, *parameters: Tensor) -> tuple[Variable, Tensor]:
        lower, scale = parameters
        rng, z = _basic_draw(random.exponential, size, rng, 1)
        return rng, lower + scale * z


@printed_as("Hermite")
class HermiteRV(_DerivedRV):
    name = "hermite"
    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"

    @staticmethod
    def draw(size: Variable, rng: Variable, *parameters: Tensor) -> tuple[Variable, Tensor]:
        loc, scale, h3, h4, softening = parameters
        rng, z = _basic_draw(random.normal, size, rng, 0, 1)
        return rng, loc + scale * hermite(z, h3, h4, softening)


class _Family(Continuous):
    """PyMC's metaclass registers the `logp`, `logcdf` and `support_point` of each subclass.

    It calls them as plain functions. A support point is where `pm.sample` starts.
    """

    @classmethod
    def dist(cls, *parameters: object, **options: object) -> Tensor:
        tensors = [as_float(parameter) for parameter in parameters]
        return super().dist(tensors, **options)  # type: ignore[arg-type]  # PyMC validates them


class GEV(_Family):
    """F(x) = exp(-exp(-z)), where z is the Gumbel value that belongs to (x - loc) / scale."""

    rv_type = GEVRV
    rv_op = GEVRV.rv_op

    @staticmethod
    def support_point(rv: Tensor, size: Tensor, loc: Tensor, scale: Tensor, xi: Tensor) -> Tensor:
        return pt.full_like(rv, loc)

    @staticmethod
    def logp(value: Tensor, loc: Tensor, scale: Tensor, xi: Tensor) -> Tensor:
        z, in_support = _gumbel_from_gev((value - loc) / scale, xi)
        log_pdf = pt.switch(in_support, -(1 + xi) * z - pt.exp(-z) - pt.log(scale), -np.inf)
        return check_parameters(log_pdf, scale > 0, msg="scale > 0")

    @staticmethod
    def logcdf(value: Tensor, loc: Tensor, scale: Tensor, xi: Tensor) -> Tensor:
        z, in_support = _gumbel_from_gev((value - loc) / scale, xi)
        outside = pt.switch(xi > 0, -np.inf, 0.0)  # below a lower bound, or above an upper one
        log_cdf = pt.switch(in_support, -pt.exp(-z), outside)
        return check_parameters(log_cdf, scale > 0, msg="scale > 0")


class Frechet(_Family):
    """F(x) = exp(-(x / scale)^-shape): the GEV with xi = 1 / shape that starts at zero."""

    rv_type = FrechetRV
    rv_op = FrechetRV.rv_op

    @staticmethod
    def support_point(rv: Tensor, size: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
        return pt.full_like(rv, scale)

    @staticmethod
    def logp(value: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
        return GEV.logp(value, scale, scale / shape, 1 / shape)

    @staticmethod
    def logcdf(value: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
        return GEV.logcdf(value, scale, scale / shape, 1 / shape)


class ScaledBeta(_Family):
    """A Beta(a, b) variable that is stretched from (0, 1) to (lower, upper)."""

    rv_type = ScaledBetaRV
    rv_op = ScaledBetaRV.rv_op

    @staticmethod
    def support_point(
        rv: Tensor, size: Tensor, a: Tensor, b: Tensor, lower: Tensor, upper: Tensor
    ) -> Tensor:
        return pt.full_like(rv, lower + (upper - lower) * a / (a + b))

    @staticmethod
    def logp(value: Tensor, a: Tensor, b: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        standard = pm.logp(pm.Beta.dist(a, b), (value - lower) / (upper - lower))
        return standard - pt.log(upper - lower)

    @staticmethod
    def logcdf(value: Tensor, a: Tensor, b: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return cast(Tensor, pm.logcdf(pm.Beta.dist(a, b), (value - lower) / (upper - lower)))


class ShiftedExponential(_Family):
    """F(x) = 1 - exp(-(x - lower) / scale), from `lower` on."""

    rv_type = ShiftedExponentialRV
    rv_op = ShiftedExponentialRV.rv_op

    @staticmethod
    def support_point(rv: Tensor, size: Tensor, lower: Tensor, scale: Tensor) -> Tensor:
        return pt.full_like(rv, lower + scale)

    @staticmethod
    def logp(value: Tensor, lower: Tensor, scale: Tensor) -> Tensor:
        log_pdf = pt.switch(value >= lower, (lower - value) / scale - pt.log(scale), -np.inf)
        return check_parameters(log_pdf, scale > 0, msg="scale > 0")

    @staticmethod
    def logcdf(value: Tensor, lower: Tensor, scale: Tensor) -> Tensor:
        log_cdf = pt.switch(value > lower, pt.log1mexp((lower - value) / scale), -np.inf)
        return check_parameters(log_cdf, scale > 0, msg="scale > 0")


class Hermite(_Family):
    """loc + scale * `hermite(z, h3, h4, softening)`. The opposite `softening` gives z back."""

    rv_type = HermiteRV
    rv_op = HermiteRV.rv_op

    @staticmethod
    def support_point(rv: Tensor, size: Tensor, loc: Tensor, *others: Tensor) -> Tensor:
        return pt.full_like(rv, loc)

    @staticmethod
    def logp(
        value: Tensor, loc: Tensor, scale: Tensor, h3: Tensor, h4: Tensor, softening: Tensor
    ) -> Tensor:
        y = (value - loc) / scale
        z = hermite(y, h3, h4, -softening)
        # dz/dy is 1 / cubic'(z) for a softening model, and cubic'(y) for a hardening one.
        argument = pt.switch(softening > 0, z, y)
        log_derivative = pt.log(hermite_cubic_derivative(argument, h3, h4))
        return pm.logp(pm.Normal.dist(), z) - softening * log_derivative - pt.log(scale)

    @staticmethod
    def logcdf(
        value: Tensor, loc: Tensor, scale: Tensor, h3: Tensor, h4: Tensor, softening: Tensor
    ) -> Tensor:
        z = hermite((value - loc) / scale, h3, h4, -softening)
        return cast(Tensor, pm.logcdf(pm.Normal.dist(), z))


# These transforms keep `pm.sample` inside each support. The bounds are functions of all the inputs
# of a variable's node, and must have the type that PyMC samples.


def _scaled_beta_bounds(*inputs: Tensor) -> tuple[Tensor, Tensor]:
    *_, lower, upper = inputs
    return lower.astype(config.floatX), upper.astype(config.floatX)


def _shifted_exponential_bounds(*inputs: Tensor) -> tuple[Tensor, None]:
    *_, lower, _scale = inputs
    return lower.astype(config.floatX), None


set_default_transform(FrechetRV, lambda: transforms.log)
set_default_transform(ScaledBetaRV, lambda: transforms.Interval(bounds_fn=_scaled_beta_bounds))
set_default_transform(
    ShiftedExponentialRV, lambda: transforms.Interval(bounds_fn=_shifted_exponential_bounds)
)
