"""PyMC variables given by their own mean and standard deviation."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph import families
from tvreliab.graph.compat import Tensor
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.program import evaluate

Recipe = tuple[Any, tuple[Tensor, ...]]  # a PyMC class and its arguments


class _ByMoments:
    _family: ClassVar[str]
    _recipe: ClassVar[Callable[..., Recipe]]
    _positive: ClassVar[bool] = False

    def __new__(
        cls, name: str, mean: Any = None, std: Any = None, *, cov: Any = None, **options: Any
    ) -> Tensor:
        owner = checks.new_name(name, cls.__name__)
        family, args = cls._native(owner, mean, std, cov, options)
        return family(name, *args, **options)

    @classmethod
    def dist(cls, mean: Any = None, std: Any = None, *, cov: Any = None, **options: Any) -> Tensor:
        """The same distribution without a name, for a process or for `Correlated`."""
        family, args = cls._native(f"{cls.__name__}.dist", mean, std, cov, options)
        return family.dist(*args, **options)

    @classmethod
    def _bounds(cls, owner: str, mean: Tensor, std: Tensor, options: dict[str, Any]) -> list[Any]:
        return []

    @classmethod
    def _native(cls, owner: str, mean: Any, std: Any, cov: Any, options: dict[str, Any]) -> Recipe:
        for key in options.keys() - {*_PYMC_OPTIONS, *(("lower", "upper") if cls is Beta else ())}:
            raise ModelError(
                f"{owner} has no parameter {key!r}: it takes mean, and std or cov. For a family's "
                "own parameters, use PyMC's class."
            )
        mean = checks.parameter(owner, "mean", mean)
        checks.one_of(owner, required=True, std=std, cov=cov)
        label = "std" if cov is None else "cov"
        spread = checks.parameter(owner, label, std if cov is None else cov)
        checks.positive(owner, label, spread, or_zero=True)
        checks.same_shape(owner, {"mean": mean, label: spread}, options.get("shape"))
        if cls._positive:
            checks.positive(owner, "mean", mean)
        if cov is not None:
            checks.require(owner, "mean", mean, lambda x: x != 0, "non-zero when cov is given")
        std = spread if cov is None else spread * pt.abs(mean)
        bounds = cls._bounds(owner, mean, std, options)
        if checks.is_constant(spread) and not spread.data.any():
            return pm.Normal, (mean, spread)
        native = list(MOMENT_FORMS[cls._family].parameters(mean, std, *bounds))
        if checks.is_constant(mean, spread, *bounds):
            return cls._recipe(*map(pt.constant, evaluate(native)))
        # Several conversions square the spread, which would hide a negative one set later.
        native[0] = pt.switch(spread >= 0, native[0], np.nan)
        return cls._recipe(*native)


_PYMC_OPTIONS = ("observed", "shape", "dims", "size", "initval", "transform", "default_transform")


def _in_order(family: Any) -> Any:
    return staticmethod(lambda *parameters: (family, parameters))


class Normal(_ByMoments):
    """`Normal(name, mean=, std= or cov=)`, where `cov` is std / abs(mean).

    Like every variable given by its moments, it takes PyMC's `observed`, `shape` and `dims`, and
    has `.dist(...)`. A standard deviation of zero declares a constant.
    """

    _family, _recipe = "normal", _in_order(pm.Normal)


class LogNormal(_ByMoments):
    """`LogNormal(name, mean=, std= or cov=)`: the moments are those of x, not of log(x)."""

    _family, _recipe, _positive = "lognormal", _in_order(pm.LogNormal), True


class Gumbel(_ByMoments):
    """`Gumbel(name, mean=, std= or cov=)`, for maxima: F(x) = exp(-exp(-(x - loc) / scale))."""

    _family, _recipe = "gumbel", _in_order(pm.Gumbel)


class Gamma(_ByMoments):
    """`Gamma(name, mean=, std= or cov=)`, on x > 0."""

    _family, _positive = "gamma", True
    _recipe = staticmethod(lambda shape, scale: (pm.Gamma, (shape, 1 / scale)))


class Weibull(_ByMoments):
    """`Weibull(name, mean=, std= or cov=)`: F(x) = 1 - exp(-(x / scale)^shape), on x > 0."""

    _family, _recipe, _positive = "weibull", _in_order(pm.Weibull), True


class Frechet(_ByMoments):
    """`Frechet(name, mean=, std= or cov=)`, for maxima: F(x) = exp(-(x / scale)^-shape)."""

    _family, _recipe, _positive = "frechet", _in_order(families.Frechet), True


class Uniform(_ByMoments):
    """`Uniform(name, mean=, std= or cov=)`. For given bounds, use `pm.Uniform`."""

    _family, _recipe = "uniform", _in_order(pm.Uniform)


class Exponential(_ByMoments):
    """`Exponential(name, mean=)`, on x > 0. With `std` or `cov` it starts at mean - std."""

    _family, _recipe = "shifted_exponential", _in_order(families.ShiftedExponential)

    @classmethod
    def _native(cls, owner: str, mean: Any, std: Any, cov: Any, options: dict[str, Any]) -> Recipe:
        if std is None and cov is None:
            std = checks.positive(owner, "mean", checks.parameter(owner, "mean", mean))
        return super()._native(owner, mean, std, cov, options)


class Beta(_ByMoments):
    """`Beta(name, mean=, std= or cov=, lower=0, upper=1)`."""

    _family, _recipe = "scaled_beta", _in_order(families.ScaledBeta)

    @classmethod
    def _bounds(cls, owner: str, mean: Tensor, std: Tensor, options: dict[str, Any]) -> list[Any]:
        lower = checks.parameter(owner, "lower", options.pop("lower", 0.0))
        upper = checks.parameter(owner, "upper", options.pop("upper", 1.0))
        checks.positive(owner, "mean - lower", mean - lower)
        checks.positive(owner, "upper - mean", upper - mean)
        largest = pt.sqrt((mean - lower) * (upper - mean))
        checks.positive(owner, "sqrt((mean - lower) * (upper - mean)) - std", largest - std)
        return [lower, upper]


class GEV:
    """`GEV(name, loc, scale, xi)`: F(x) = exp(-(1 + xi (x - loc) / scale)^(-1 / xi)).

    A positive `xi` gives a heavy upper tail, and a negative one an upper bound. SciPy's shape
    parameter has the opposite sign.
    """

    def __new__(cls, name: str, loc: Any, scale: Any, xi: Any, **options: Any) -> Tensor:
        owner = checks.new_name(name, "GEV")
        return families.GEV(name, *cls._native(owner, loc, scale, xi), **options)

    @classmethod
    def dist(cls, loc: Any, scale: Any, xi: Any, **options: Any) -> Tensor:
        """The same distribution without a name, for a process or for `Correlated`."""
        return families.GEV.dist(*cls._native("GEV.dist", loc, scale, xi), **options)

    @staticmethod
    def _native(owner: str, loc: Any, scale: Any, xi: Any) -> list[Tensor]:
        scale = checks.positive(owner, "scale", checks.parameter(owner, "scale", scale))
        return [checks.parameter(owner, "loc", loc), scale, checks.parameter(owner, "xi", xi)]
