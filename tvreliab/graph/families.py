"""The distributions that engineers need and PyMC lacks."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Beta, Normal, transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.basic import logcdf, logp
from pymc.pytensorf import normalize_rng_param
from pytensor import config
from pytensor.tensor.random import basic as random
from pytensor.tensor.random.utils import normalize_size_param

from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float


def gev_from_gumbel(z: Tensor, xi: Tensor) -> Tensor:
    """The standard GEV value at the same quantile as the standard Gumbel value `z`."""
    small = pt.abs(xi) < 1e-8
    return pt.switch(small, z + 0.5 * xi * z * z, pt.expm1(xi * z) / pt.switch(small, 1.0, xi))


def _gumbel_from_gev(z: Tensor, xi: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `gev_from_gumbel`, and whether `z` lies within the support."""
    small, inside = pt.abs(xi) < 1e-8, xi * z > -1
    exact = pt.log1p(pt.switch(inside, xi * z, 0.0)) / pt.switch(small, 1.0, xi)
    return pt.switch(small, z - 0.5 * xi * z * z, exact), inside


class _Derived(SymbolicRandomVariable):
    """A variable that is a function of one draw from a basic distribution."""

    @staticmethod
    def draw(size: Tensor, rng: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> Tensor:
        tensors = [as_float(p) for p in parameters]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*tensors, ndims_params=cls.ndims_params)
        next_rng, value = cls.draw(size, rng, *tensors)
        outputs = [next_rng, value.astype(config.floatX)]  # `pm.sample` takes no other type
        return cls(inputs=[rng, size, *tensors], outputs=outputs)(rng, size, *tensors)


def _basic(op: Any, size: Tensor, rng: Tensor, *parameters: Any) -> list[Tensor]:
    return op.make_node(rng, size, *map(as_float, parameters)).outputs


class GEVRV(_Derived):
    name = "gev"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("GEV", "\\operatorname{GEV}")

    @staticmethod
    def draw(size: Tensor, rng: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        loc, scale, xi = parameters
        rng, z = _basic(random.gumbel, size, rng, 0, 1)
        return rng, loc + scale * gev_from_gumbel(z, xi)


class FrechetRV(_Derived):
    name = "frechet"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("Frechet", "\\operatorname{Frechet}")

    @staticmethod
    def draw(size: Tensor, rng: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        shape, scale = parameters
        rng, z = _basic(random.gumbel, size, rng, 0, 1)
        return rng, scale * pt.exp(z / shape)


class ScaledBetaRV(_Derived):
    name = "scaled_beta"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("Beta", "\\operatorname{Beta}")

    @staticmethod
    def draw(size: Tensor, rng: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        a, b, lower, upper = parameters
        rng, z = _basic(random.beta, size, rng, a, b)
        return rng, lower + (upper - lower) * z


class ShiftedExponentialRV(_Derived):
    name = "shifted_exponential"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("Exponential", "\\operatorname{Exponential}")

    @staticmethod
    def draw(size: Tensor, rng: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        lower, scale = parameters
        rng, z = _basic(random.exponential, size, rng, 1)
        return rng, lower + scale * z


def _cubic(z: Tensor, h3: Tensor, h4: Tensor) -> Tensor:
    return z + h3 * (z * z - 1) + h4 * z * (z * z - 3)


def _cubic_root(y: Tensor, h3: Tensor, h4: Tensor) -> Tensor:
    shift = h3 / (3 * h4)
    p = (1 - 3 * h4 - h3 * shift) / (3 * h4)
    q = (y - _cubic(-shift, h3, h4)) / (2 * h4)
    return 2 * pt.sqrt(p) * pt.sinh(pt.arcsinh(q / p**1.5) / 3) - shift


def hermite(z: Tensor, h3: Tensor, h4: Tensor, softening: Tensor) -> Tensor:
    """A rising cubic of `z` if `softening` is positive, and else the inverse of one."""
    return pt.switch(softening > 0, _cubic(z, h3, h4), _cubic_root(z, h3, h4))


class HermiteRV(_Derived):
    name = "hermite"
    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"
    _print_name = ("Hermite", "\\operatorname{Hermite}")

    @staticmethod
    def draw(size: Tensor, rng: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        loc, scale, *shape = parameters
        rng, z = _basic(random.normal, size, rng, 0, 1)
        return rng, loc + scale * hermite(z, *shape)


class _Family(Continuous):
    rv_type: ClassVar[Any] = None

    @classmethod
    def dist(cls, *parameters: Any, **options: Any) -> Tensor:
        return super().dist([as_float(p) for p in parameters], **options)


def _filled(rv: Tensor, value: Tensor) -> Tensor:
    return pt.full_like(rv, value)


# PyMC's metaclass registers `logp`, `logcdf` and `support_point` as plain functions.
class GEV(_Family):
    rv_type = GEVRV
    rv_op = GEVRV.rv_op

    def support_point(rv: Any, size: Tensor, loc: Tensor, scale: Tensor, xi: Tensor) -> Tensor:
        return _filled(rv, loc)

    def logp(value: Any, loc: Tensor, scale: Tensor, xi: Tensor) -> Tensor:
        z, inside = _gumbel_from_gev((value - loc) / scale, xi)
        density = pt.switch(inside, -(1 + xi) * z - pt.exp(-z) - pt.log(scale), -np.inf)
        return check_parameters(density, scale > 0, msg="scale > 0")

    def logcdf(value: Any, loc: Tensor, scale: Tensor, xi: Tensor) -> Tensor:
        z, inside = _gumbel_from_gev((value - loc) / scale, xi)
        total = pt.switch(inside, -pt.exp(-z), pt.switch(xi > 0, -np.inf, 0.0))
        return check_parameters(total, scale > 0, msg="scale > 0")


class Frechet(_Family):
    rv_type = FrechetRV
    rv_op = FrechetRV.rv_op

    def support_point(rv: Any, size: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
        return _filled(rv, scale)

    def logp(value: Any, shape: Tensor, scale: Tensor) -> Tensor:
        return GEV.logp(value, scale, scale / shape, 1 / shape)

    def logcdf(value: Any, shape: Tensor, scale: Tensor) -> Tensor:
        return GEV.logcdf(value, scale, scale / shape, 1 / shape)


class ScaledBeta(_Family):
    rv_type = ScaledBetaRV
    rv_op = ScaledBetaRV.rv_op

    def support_point(rv: Any, size: Tensor, a: Any, b: Any, lower: Any, upper: Any) -> Tensor:
        return _filled(rv, lower + (upper - lower) * a / (a + b))

    def logp(value: Any, a: Tensor, b: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return logp(Beta.dist(a, b), (value - lower) / (upper - lower)) - pt.log(upper - lower)

    def logcdf(value: Any, a: Tensor, b: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return logcdf(Beta.dist(a, b), (value - lower) / (upper - lower))


class ShiftedExponential(_Family):
    rv_type = ShiftedExponentialRV
    rv_op = ShiftedExponentialRV.rv_op

    def support_point(rv: Any, size: Tensor, lower: Tensor, scale: Tensor) -> Tensor:
        return _filled(rv, lower + scale)

    def logp(value: Any, lower: Tensor, scale: Tensor) -> Tensor:
        density = pt.switch(value >= lower, (lower - value) / scale - pt.log(scale), -np.inf)
        return check_parameters(density, scale > 0, msg="scale > 0")

    def logcdf(value: Any, lower: Tensor, scale: Tensor) -> Tensor:
        total = pt.switch(value > lower, pt.log1mexp((lower - value) / scale), -np.inf)
        return check_parameters(total, scale > 0, msg="scale > 0")


class Hermite(_Family):
    rv_type = HermiteRV
    rv_op = HermiteRV.rv_op

    def support_point(rv: Any, size: Tensor, loc: Tensor, *others: Tensor) -> Tensor:
        return _filled(rv, loc)

    def logp(value: Any, loc: Any, scale: Any, h3: Any, h4: Any, softening: Any) -> Tensor:
        y = (value - loc) / scale
        z = hermite(y, h3, h4, -softening)
        at = pt.switch(softening > 0, z, y)
        slope = pt.log(1 + 2 * h3 * at + 3 * h4 * (at * at - 1))
        return logp(Normal.dist(), z) - softening * slope - pt.log(scale)

    def logcdf(value: Any, loc: Any, scale: Any, h3: Any, h4: Any, softening: Any) -> Tensor:
        return logcdf(Normal.dist(), hermite((value - loc) / scale, h3, h4, -softening))


def _interval(lower: int, upper: int | None) -> Any:
    """The transform between the parameters at these places, in the type that PyMC samples."""

    def bounds(*inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        end = None if upper is None else inputs[upper].astype(config.floatX)
        return inputs[lower].astype(config.floatX), end

    return transforms.Interval(bounds_fn=bounds)


# The transforms keep `pm.sample` inside each support.
_register = transforms._default_transform.register
_register(FrechetRV, lambda op, rv: transforms.log)
_register(ScaledBetaRV, lambda op, rv: _interval(-2, -1))
_register(ShiftedExponentialRV, lambda op, rv: _interval(-2, None))
