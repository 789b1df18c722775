"""The lifetime of a distribution that the user gives, or of a fixed time."""

from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tvreliab.checks import options
from tvreliab.declare.checks import present_value
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.program import Program
from tvreliab.graph.recognise import is_random, quantile_transform_of
from tvreliab.graph.special import as_float
from tvreliab.graph.translate import Translator
from tvreliab.lifecycle.distributions import Family, Fixed, moments
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.recipes import closed_form
from tvreliab.numeric.normal import normal_score


def _from_pymc(dist: Any) -> tuple[Family | Fixed, Any]:
    found = quantile_transform_of(dist) if not dist.ndim else None
    values = [present_value(p) for p in found[1]] if found else [None]
    if found is None or any(value is None for value in values):
        raise ModelError(
            "A lifetime needs a scalar, continuous distribution whose parameters are numbers. For "
            "random ones, declare tv.limit_state(name, life - tv.time()) and pass the model."
        )
    law, parameters, x = found[0], [as_float(value) for value in values], pt.dvector()

    def function(tensor: Any) -> Any:
        run = Program([x], [Translator(pm.Model(model=None), {})(tensor)]).bind()
        return lambda array: run(array)[0]

    if not function(law.valid(*parameters))(np.zeros(1)):
        raise ModelError("The lifetime's distribution has invalid parameters.")
    quantile = function(law.quantile(x, *parameters))
    if not np.ptp(quantile(np.array([-1.0, 1.0]))):
        return Fixed(float(quantile(np.zeros(1))[0])), None
    family = Family(
        quantile, function(law.normal_score(x, *parameters)), function(pm.logp(dist, x))
    )
    name = getattr(dist.owner.op, "name", "")
    return family, closed_form(name, (float(p.data) for p in parameters))


def _from_scipy(dist: Any) -> Family:
    from scipy.special import ndtr

    return Family(
        lambda u: np.where(u < 0, dist.ppf(ndtr(u)), dist.isf(ndtr(-u))),
        lambda t: normal_score(dist.logcdf(t), dist.logsf(t)),
        dist.logpdf,
    )


def of_distribution(dist: Any) -> Lifetime:
    """From a PyMC or SciPy distribution, or a fixed time."""
    if isinstance(dist, Lifetime):
        return dist
    own: Family | Fixed
    with np.errstate(all="ignore"):
        if isinstance(dist, pt.TensorVariable) and is_random(dist.owner):
            own, closed = _from_pymc(dist)
        elif hasattr(dist, "logsf") and hasattr(dist, "logpdf") and hasattr(dist, "dist"):
            own, closed = _from_scipy(dist), None
        elif isinstance(dist, Real):
            own, closed = Fixed(options.number("A fixed lifetime", dist)), None
        else:
            raise OptionError(
                "A lifetime needs a model, a distribution such as tv.Gamma.dist(mean=50, std=10), "
                f"or a number, not {dist!r}."
            )
        if own.time < 0 if isinstance(own, Fixed) else not own.least < 6:
            raise OptionError("A lifetime cannot be negative, and this one all but always is.")
        mean, std = moments(own)
    method = "closed form" if closed or isinstance(own, Fixed) else "quadrature"
    return Lifetime(mean=mean, std=std, method=method, _distribution=own, _transform=closed)
