"""The public families of random variables, given by their own mean and standard deviation.

Each class holds its documentation and what sets it apart. The common work is in `by_moments.py`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.declare.by_moments import ByMoments, DistOptions, GivesTensor, VariableOptions
from tvreliab.graph import families
from tvreliab.graph.compat import Tensor
from tvreliab.hints import Expression


class Normal(ByMoments):
    """A normal variable.

    It suits permanent loads and dimensions. It can be negative, so a strength with a large scatter
    is better taken as `tv.LogNormal`.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean. Like `std` and `cov`, it may be a number, an array, a `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    The standard deviation is 2, so the limit is three of them above the mean.

    >>> with pm.Model() as model:
    ...     load = tv.Normal("load", mean=20, cov=0.1)
    ...     g = tv.limit_state("g", 26 - load)
    >>> print(f"{tv.form(model).beta:.2f}")
    3.00
    """

    _family = "normal"
    _distribution = pm.Normal


class LogNormal(ByMoments):
    """A lognormal variable, given by its own moments and not by those of its logarithm.

    It is positive, and suits strengths and model uncertainties. Its logarithm is normal, with
    sigma^2 = ln(1 + cov^2) and the mean ln(mean) - sigma^2 / 2.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean, which must be positive. Like `std` and `cov`, it may be a number, an array, a
        `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    Here beta = (ln(300 / 220) - sigma^2 / 2) / sigma, with sigma^2 = ln(1.01).

    >>> with pm.Model() as model:
    ...     strength = tv.LogNormal("strength", mean=300, cov=0.1)
    ...     g = tv.limit_state("g", strength - 220)
    >>> print(f"{tv.form(model).beta:.3f}")
    3.059
    """

    _family = "lognormal"
    _distribution = pm.LogNormal
    _needs_positive_mean = True


class Gumbel(ByMoments):
    """A Gumbel variable for maxima, such as the largest wind pressure or snow load of a year.

    F(x) = exp(-exp(-(x - loc) / scale)), with scale = std sqrt(6) / pi and
    loc = mean - 0.5772 scale.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean. Like `std` and `cov`, it may be a number, an array, a `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    Here scale = 7.797 and loc = 45.50, so pf = 1 - exp(-exp(-6.990)).

    >>> with pm.Model() as model:
    ...     wind = tv.Gumbel("wind", mean=50, std=10)
    ...     g = tv.limit_state("g", 100 - wind)
    >>> print(f"{tv.form(model).pf:.1e}")
    9.2e-04
    """

    _family = "gumbel"
    _distribution = pm.Gumbel


class Gamma(ByMoments):
    """A gamma variable, on x > 0. It suits sustained live loads.

    Its shape is 1 / cov^2, and its scale is mean cov^2.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean, which must be positive. Like `std` and `cov`, it may be a number, an array, a
        `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    The shape is 4 and the scale 0.5, so pf = exp(-12) (1 + 12 + 12^2 / 2 + 12^3 / 6).

    >>> with pm.Model() as model:
    ...     load = tv.Gamma("load", mean=2, cov=0.5)
    ...     g = tv.limit_state("g", 6 - load)
    >>> print(f"{tv.form(model).pf:.2e}")
    2.29e-03
    """

    _family = "gamma"
    _distribution = pm.Gamma
    _needs_positive_mean = True

    @classmethod
    def _pymc_parameters(cls, parameters: list[Tensor]) -> list[Tensor]:
        shape, scale = parameters
        return [shape, 1 / scale]  # PyMC's class takes a rate


class Weibull(ByMoments):
    """A Weibull variable, on x > 0. It suits brittle strengths and fatigue lives.

    F(x) = 1 - exp(-(x / scale)^shape). The shape and the scale are found from the moments.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean, which must be positive. Like `std` and `cov`, it may be a number, an array, a
        `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    These moments give the shape 7.907 and the scale 63.75, so pf = F(30).

    >>> with pm.Model() as model:
    ...     strength = tv.Weibull("strength", mean=60, cov=0.15)
    ...     g = tv.limit_state("g", strength - 30)
    >>> print(f"{tv.form(model).pf:.1e}")
    2.6e-03
    """

    _family = "weibull"
    _distribution = pm.Weibull
    _needs_positive_mean = True


class Frechet(ByMoments):
    """A Frechet variable for maxima, on x > 0. Its upper tail is heavier than a Gumbel's.

    F(x) = exp(-(x / scale)^-shape). The shape and the scale are found from the moments.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean, which must be positive. Like `std` and `cov`, it may be a number, an array, a
        `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    These moments give the shape 7.263 and the scale 27.25, so pf = 1 - F(60).

    >>> with pm.Model() as model:
    ...     flood = tv.Frechet("flood", mean=30, cov=0.2)
    ...     g = tv.limit_state("g", 60 - flood)
    >>> print(f"{tv.form(model).pf:.1e}")
    3.2e-03
    """

    _family = "frechet"
    _distribution = families.Frechet
    _needs_positive_mean = True


class Uniform(ByMoments):
    """A uniform variable, given by its moments. For given bounds, use `pm.Uniform`.

    It lies within sqrt(3) standard deviations of its mean.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean. Like `std` and `cov`, it may be a number, an array, a `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    The bounds are 8.268 and 11.732, so pf = (8.5 - 8.268) / 3.464.

    >>> with pm.Model() as model:
    ...     gap = tv.Uniform("gap", mean=10, std=1)
    ...     g = tv.limit_state("g", gap - 8.5)
    >>> print(f"{tv.form(model).pf:.3f}")
    0.067
    """

    _family = "uniform"
    _distribution = pm.Uniform


class Exponential(ByMoments):
    """An exponential variable. It starts at zero or, given a `std` or `cov`, at mean - std.

    F(x) = 1 - exp(-(x - (mean - std)) / std).

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean, which must be positive if it is given alone. Like `std` and `cov`, it may be a
        number, an array, a `pm.Data` or an expression.
    std
        The standard deviation. Without it and `cov`, it equals the mean. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    Here pf = exp(-14 / 2).

    >>> with pm.Model() as model:
    ...     crack = tv.Exponential("crack", mean=2)
    ...     g = tv.limit_state("g", 14 - crack)
    >>> print(f"{tv.form(model).pf:.2e}")
    9.12e-04
    """

    _family = "shifted_exponential"
    _distribution = families.ShiftedExponential

    @classmethod
    def _default_std(cls, owner: str, mean: object) -> Tensor:
        return checks.positive(owner, "mean", checks.parameter(owner, "mean", mean))


class Beta(ByMoments):
    """A beta variable, for a quantity with a lower and an upper bound.

    Its standard deviation must be less than sqrt((mean - lower) (upper - mean)).

    Parameters
    ----------
    name
        Its name in the model and in the results.
    mean
        The mean, between the bounds. Like the other parameters, it may be a number, an array, a
        `pm.Data` or an expression.
    std
        The standard deviation. Give either this or `cov`. Zero declares a constant.
    cov
        The coefficient of variation, std / |mean|.
    **options
        The bounds `lower` and `upper`, which are 0 and 1 by default; and
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    Here z = (x - 2) / 5 is Beta(2, 3), whose CDF 6 z^2 - 8 z^3 + 3 z^4 gives pf at z = 0.1.

    >>> with pm.Model() as model:
    ...     cover = tv.Beta("cover", mean=4, std=1, lower=2, upper=7)
    ...     g = tv.limit_state("g", cover - 2.5)
    >>> print(f"{tv.form(model).pf:.4f}")
    0.0523
    """

    _family = "scaled_beta"
    _distribution = families.ScaledBeta
    _bound_names = ("lower", "upper")

    if TYPE_CHECKING:  # the same two methods, with the bounds spelt out for an editor

        def __new__(  # type: ignore[misc]  # it gives a tensor, as PyMC's distributions do
            cls,
            name: str,
            mean: Expression | None = None,
            std: Expression | None = None,
            *,
            cov: Expression | None = None,
            lower: Expression = 0.0,
            upper: Expression = 1.0,
            **options: Unpack[VariableOptions],
        ) -> Tensor: ...

        @classmethod
        def dist(
            cls,
            mean: Expression | None = None,
            std: Expression | None = None,
            *,
            cov: Expression | None = None,
            lower: Expression = 0.0,
            upper: Expression = 1.0,
            **options: Unpack[DistOptions],
        ) -> Tensor: ...

    @classmethod
    def _bounds(
        cls, owner: str, mean: Tensor, std: Tensor, options: Mapping[str, object]
    ) -> list[Tensor]:
        """The bounds, once it is known that some beta distribution between them fits."""
        lower = checks.parameter(owner, "lower", options.get("lower", 0.0))
        upper = checks.parameter(owner, "upper", options.get("upper", 1.0))
        checks.positive(owner, "mean - lower", mean - lower)
        checks.positive(owner, "upper - mean", upper - mean)
        largest_std = pt.sqrt((mean - lower) * (upper - mean))  # with all the mass on the bounds
        checks.positive(owner, "sqrt((mean - lower) * (upper - mean)) - std", largest_std - std)
        return [lower, upper]


class GEV(GivesTensor):
    """A generalised extreme value variable for maxima, given by its own parameters.

    F(x) = exp(-(1 + xi (x - loc) / scale)^(-1 / xi)), which is the Gumbel distribution at xi = 0.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    loc
        The location. Like the others, it may be a number, an array, a `pm.Data` or an expression.
    scale
        The scale, which must be positive.
    xi
        The shape. A positive one gives a heavy upper tail, and a negative one an upper bound.
        SciPy's shape parameter has the opposite sign.
    **options
        PyMC's `shape`, `size`, `dims`, `observed`, `initval`, `transform` and `default_transform`.

    Returns
    -------
    TensorVariable
        The variable of the model. `.dist(...)` gives the distribution without a name.

    Examples
    --------
    Here pf = 1 - F(20) = 1 - exp(-2^-10).

    >>> with pm.Model() as model:
    ...     surge = tv.GEV("surge", loc=10, scale=1, xi=0.1)
    ...     g = tv.limit_state("g", 20 - surge)
    >>> print(f"{tv.form(model).pf:.2e}")
    9.76e-04
    """

    def __new__(  # type: ignore[misc]  # it gives a tensor, as PyMC's distributions do
        cls,
        name: str,
        loc: Expression,
        scale: Expression,
        xi: Expression,
        **options: Unpack[VariableOptions],
    ) -> Tensor:
        owner = checks.new_name(name, "GEV")
        return families.GEV(name, *_gev_parameters(owner, loc, scale, xi), **options)

    @classmethod
    def dist(
        cls, loc: Expression, scale: Expression, xi: Expression, **options: Unpack[DistOptions]
    ) -> Tensor:
        """The same distribution without a name, for a process or for `tv.Correlated`.

        Parameters
        ----------
        loc, scale, xi
            The location, the scale and the shape, as for the named variable.
        **options
            PyMC's `shape` or `size`.

        Returns
        -------
        TensorVariable
            A distribution that belongs to no model.
        """
        return families.GEV.dist(*_gev_parameters("GEV.dist", loc, scale, xi), **options)


def _gev_parameters(owner: str, loc: object, scale: object, xi: object) -> list[Tensor]:
    scale = checks.positive(owner, "scale", checks.parameter(owner, "scale", scale))
    return [checks.parameter(owner, "loc", loc), scale, checks.parameter(owner, "xi", xi)]
