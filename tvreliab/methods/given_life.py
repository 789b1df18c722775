"""The lifetime of a distribution that the user gives, or of a fixed time."""

from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy.special import ndtr

from tvreliab.checks import options
from tvreliab.declare.checks import present_value
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph import compat, quantiles
from tvreliab.graph.program import Program
from tvreliab.graph.recognise import is_random, quantile_transform_of
from tvreliab.graph.special import as_float
from tvreliab.graph.translate import Translator
from tvreliab.lifecycle.distributions import Family, Fixed, Function, moments
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.recipes import ClosedForm, closed_form
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import normal_score

# The normal score of zero beyond which a distribution is refused. Only 1e-9 of it is then positive,
# so it was surely not meant as a life.
_ALL_BUT_NEGATIVE = 6


@runtime_checkable
class _FrozenSciPy(Protocol):
    """A continuous distribution of `scipy.stats` with its parameters, whose class is not public."""

    dist: object

    def ppf(self, q: Array) -> Array: ...

    def isf(self, q: Array) -> Array: ...

    def logcdf(self, x: Array) -> Array: ...

    def logsf(self, x: Array) -> Array: ...

    def logpdf(self, x: Array) -> Array: ...


def _compiled(argument: TensorVariable, expression: TensorVariable) -> Function:
    """`expression` as a NumPy function of the vector `argument`."""
    translated = Translator(pm.Model(model=None), {})(expression)
    program = Program([argument], [translated]).bind()
    return lambda values: program(values)[0]


def _from_pymc(dist: TensorVariable) -> tuple[Family | Fixed, ClosedForm | None]:
    """The distribution, and its Laplace transform if that has a closed form."""
    recognised = None if dist.ndim else quantile_transform_of(dist)
    tensors = [] if recognised is None else recognised.parameters
    values = [present_value(tensor) for tensor in tensors]
    if recognised is None or any(value is None for value in values):
        raise ModelError(
            "A lifetime needs a scalar, continuous distribution whose parameters are numbers. For "
            "random ones, declare tv.limit_state(name, life - tv.time()) and pass the model."
        )
    transform = recognised.transform
    parameters = [as_float(value) for value in values]
    x = pt.dvector()
    if not _compiled(x, transform.valid(*parameters))(np.zeros(1)):
        raise ModelError("The lifetime's distribution has invalid parameters.")

    quantile = _compiled(x, transform.quantile(x, *parameters))
    scatter = np.ptp(quantile(np.array([-1.0, 1.0])))
    if not scatter:
        return Fixed(float(quantile(np.zeros(1))[0])), None
    family = Family(
        quantile=quantile,
        normal_score=_compiled(x, transform.normal_score(x, *parameters)),
        log_pdf=_compiled(x, pt.as_tensor_variable(pm.logp(dist, x))),
    )
    # Another library may use a known family's name with other parameters. So the name counts only
    # if the quantile transform was found by it too.
    name = compat.family_key(dist)
    if transform not in (quantiles.TRANSFORMS.get(name), quantiles.PYTENSOR_TRANSFORMS.get(name)):
        return family, None
    return family, closed_form(name, (float(value) for value in values if value is not None))


def _from_scipy(dist: _FrozenSciPy) -> Family:
    """Each tail comes from its own side, since a probability near one has no digits left."""
    return Family(
        quantile=lambda u: np.where(u < 0, dist.ppf(ndtr(u)), dist.isf(ndtr(-u))),
        normal_score=lambda t: normal_score(dist.logcdf(t), dist.logsf(t)),
        log_pdf=dist.logpdf,
    )


def _distribution_and_transform(dist: object) -> tuple[Family | Fixed, ClosedForm | None]:
    if isinstance(dist, TensorVariable) and is_random(dist.owner):
        return _from_pymc(dist)
    if isinstance(dist, _FrozenSciPy):
        return _from_scipy(dist), None
    if isinstance(dist, Real):
        return Fixed(options.number("A fixed lifetime", dist)), None
    raise OptionError(
        "A lifetime needs a model, a distribution such as tv.Gamma.dist(mean=50, std=10), "
        f"or a number, not {dist!r}."
    )


def _is_negative(distribution: Family | Fixed) -> bool:
    if isinstance(distribution, Fixed):
        return distribution.time < 0
    return not distribution.score_of_zero < _ALL_BUT_NEGATIVE  # NaN is refused too


def of_distribution(dist: object) -> Lifetime:
    """The life with a PyMC or SciPy distribution, confined to t >= 0, or with a fixed time."""
    if isinstance(dist, Lifetime):
        return dist
    with np.errstate(all="ignore"):  # the quadrature goes to the very ends of the tails
        distribution, transform = _distribution_and_transform(dist)
        if _is_negative(distribution):
            raise OptionError("A lifetime cannot be negative, and this one all but always is.")
        mean, std = moments(distribution)
    is_closed = transform is not None or isinstance(distribution, Fixed)
    return Lifetime(
        mean=mean,
        std=std,
        method="closed form" if is_closed else "quadrature",
        _distribution=distribution,
        _transform=transform,
    )
