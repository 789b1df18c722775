"""Declare the loads that move smoothly: Gaussian processes, functions of them, and vectors of them.

Each is a function of standard Gaussian processes, which are its columns of u. Its "rate" is omega0,
the standard deviation of their derivative, which is all that Rice's formula needs.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance

from tvreliab.declare import checks
from tvreliab.declare.hermite import COEFFICIENTS
from tvreliab.declare.kernel import kernel_moments
from tvreliab.declare.processes import amplitude, declare
from tvreliab.errors import ModelError
from tvreliab.graph import families
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import quantile_transform_of
from tvreliab.graph.special import as_float
from tvreliab.hints import Expression
from tvreliab.numeric.vectors import fault
from tvreliab.processes.base import Smooth
from tvreliab.processes.kinds.gaussian import GaussianCorrelation
from tvreliab.processes.kinds.kernel import KernelCorrelation
from tvreliab.processes.kinds.vector import VectorGaussian

# A vector's Cholesky factor is written out, so its graph grows as the cube of its length.
MAX_COMPONENTS = 12
_UNIT_VARIANCE_TOLERANCE = 1e-6  # it leaves room for rounding in float32

# A list may mix numbers and expressions.
Vector: TypeAlias = Expression | Sequence[Expression]
Matrix: TypeAlias = Expression | Sequence[Vector]


class _Correlation(NamedTuple):
    """The kind of a scalar process with its parameters, and the variance if a kernel gave one."""

    kind: type[Smooth]
    parameters: dict[str, Tensor]
    kernel_variance: Tensor | None = None


def GaussianProcess(
    name: str,
    mean: Expression,
    std: Expression | None = None,
    correlation_time: Expression | None = None,
    omega0: Expression | None = None,
    kernel: BaseCovariance | None = None,
) -> Tensor:
    """A smooth Gaussian process, such as the response to waves or to turbulence.

    Give exactly one of `correlation_time`, `omega0` and `kernel`. All the parameters may be
    uncertain, and all but the kernel may depend on time and on an `ErgodicSequence`.

    Parameters
    ----------
    name
        Its name in the model and in results.
    mean
        Its mean at an instant.
    std
        Its standard deviation at an instant. Leave it out to let a `kernel` set the variance.
    correlation_time
        The correlation at a lag is exp(-(lag / correlation_time)^2).
    omega0
        The same correlation, by sqrt(2) / correlation_time. That is the standard deviation of the
        standardised derivative, and 2 pi over the mean time between upcrossings of the mean.
    kernel
        A stationary, differentiable covariance function of one input from `pm.gp.cov`, such as
        `Matern52(1, ls=0.1)`. If `std` is given too, the kernel's own variance must be 1.

    Returns
    -------
    The value of the process at the model's time, for use in expressions.

    Examples
    --------
    With one cycle in a unit of time, Rice's rate of upcrossings at three standard deviations is
    exp(-3^2 / 2) = 0.0111.

    >>> with pm.Model() as model:
    ...     stress = tv.GaussianProcess("stress", mean=100, std=20, omega0=2 * np.pi)
    ...     g = tv.limit_state("yielding", 160 - stress)
    >>> print(f"{tv.outcrossing_rate(model, method='form'):.4f}")
    0.0111
    """
    owner = checks.new_name(name, "GaussianProcess")
    mean = checks.parameter(owner, "mean", mean, scalar=True)
    kind, parameters, kernel_variance = _correlation(owner, correlation_time, omega0, kernel)
    if kernel_variance is not None:
        if std is None:
            std = pt.sqrt(kernel_variance)
        elif abs(checks.typical_value(owner, kernel_variance) - 1) > _UNIT_VARIANCE_TOLERANCE:
            raise ModelError(f"{owner}: the kernel has a variance of its own, so leave std out.")
    std = checks.positive_scalar(owner, "std", std, or_zero=True)
    return declare(name, kind, pm.Normal(name + mk.AMPLITUDE, mean, std), **parameters)


def TranslationProcess(
    name: str,
    dist: Tensor,
    correlation_time: Expression | None = None,
    omega0: Expression | None = None,
    kernel: BaseCovariance | None = None,
) -> Tensor:
    """A smooth process with any marginal distribution F.

    It is F^-1(Phi(U)) for a standard Gaussian process U. Give exactly one of `correlation_time`,
    `omega0` and `kernel`. They describe U, whose correlation differs a little from the result's.

    Parameters
    ----------
    name
        Its name in the model and in results.
    dist
        Its distribution at an instant: a scalar, continuous one made by `.dist(...)`.
    correlation_time
        The correlation of U at a lag is exp(-(lag / correlation_time)^2).
    omega0
        The same correlation, by sqrt(2) / correlation_time. That is 2 pi over the mean time between
        upcrossings of the median.
    kernel
        A stationary, differentiable covariance function of one input from `pm.gp.cov`. Only its
        correlation is used.

    Returns
    -------
    The value of the process at the model's time, for use in expressions.

    Examples
    --------
    This process is exp(0.5 U), so it crosses exp(1.5) when U crosses 3, at Rice's rate
    exp(-3^2 / 2) = 0.0111.

    >>> with pm.Model() as model:
    ...     wind = tv.TranslationProcess("wind", pm.LogNormal.dist(0, 0.5), omega0=2 * np.pi)
    ...     g = tv.limit_state("cladding", np.exp(1.5) - wind)
    >>> print(f"{tv.outcrossing_rate(model, method='form'):.4f}")
    0.0111
    """
    owner = checks.new_name(name, "TranslationProcess")
    return _translation(owner, name, dist, _correlation(owner, correlation_time, omega0, kernel))


def HermiteProcess(
    name: str,
    mean: Expression,
    std: Expression,
    skewness: Expression,
    kurtosis: Expression,
    correlation_time: Expression | None = None,
    omega0: Expression | None = None,
    kernel: BaseCovariance | None = None,
) -> Tensor:
    """A `TranslationProcess` with exactly these four moments: Winterstein's Hermite model.

    It is a cubic of a standard Gaussian process U where its tails are heavier than a normal's, and
    the inverse of a cubic where they are lighter. Give exactly one of `correlation_time`, `omega0`
    and `kernel`, which describe U.

    Parameters
    ----------
    name
        Its name in the model and in results.
    mean, std
        Its mean and standard deviation at an instant. They may be uncertain, and depend on time.
    skewness, kurtosis
        Numbers or `pm.Data`. A normal has the skewness 0 and the kurtosis 3. A pair for which no
        cubic rises everywhere is refused.
    correlation_time
        The correlation of U at a lag is exp(-(lag / correlation_time)^2).
    omega0
        The same correlation, by sqrt(2) / correlation_time. That is 2 pi over the mean time between
        upcrossings of the median.
    kernel
        A stationary, differentiable covariance function of one input from `pm.gp.cov`. Only its
        correlation is used.

    Returns
    -------
    The value of the process at the model's time, for use in expressions.

    Examples
    --------
    A level four standard deviations above the mean would have beta = 4 at an instant if the process
    were Gaussian. Its heavier tail makes that far less.

    >>> with pm.Model() as model:
    ...     wind = tv.HermiteProcess("wind", 20, 4, skewness=0.6, kurtosis=4, omega0=10)
    ...     g = tv.limit_state("cladding", 36 - wind)
    >>> print(f"{tv.form(model, at=0).beta:.2f}")
    2.98
    """
    owner = checks.new_name(name, "HermiteProcess")
    dist = _hermite_distribution(
        owner,
        checks.parameter(owner, "mean", mean, scalar=True),
        checks.positive_scalar(owner, "std", std),
        checks.parameter(owner, "skewness", skewness, scalar=True),
        checks.parameter(owner, "kurtosis", kurtosis, scalar=True),
    )
    return _translation(owner, name, dist, _correlation(owner, correlation_time, omega0, kernel))


def VectorGaussianProcess(
    name: str,
    mean: Vector,
    covariance: Matrix,
    derivative_covariance: Matrix,
    cross_covariance: Matrix | None = None,
) -> Tensor:
    """A vector X of up to 12 smooth Gaussian processes, given by its moments at an instant.

    Each moment may be uncertain, and may depend on time. The joint covariance of X and dX/dt must
    be positive definite.

    Parameters
    ----------
    name
        Its name in the model and in results.
    mean
        The mean of X: a vector, or one number for all the components.
    covariance
        The covariance matrix of X.
    derivative_covariance
        The covariance matrix of dX/dt.
    cross_covariance
        The matrix whose element [i, j] is Cov(X_i, dX_j/dt). Added to its transpose, it must give
        the rate of change of `covariance`. By default it is half that rate, and so zero if
        `covariance` is constant.

    Returns
    -------
    The vector at the model's time. Index it for its components.

    Examples
    --------
    The sum of these two has the standard deviation 5, and its derivative 10. So omega0 is 2, and
    Rice's rate of upcrossings at 15 is 2 / (2 pi) exp(-3^2 / 2) = 0.00354.

    >>> with pm.Model() as model:
    ...     stress = tv.VectorGaussianProcess(
    ...         "stress",
    ...         mean=0,
    ...         covariance=[[9, 0], [0, 16]],
    ...         derivative_covariance=[[36, 0], [0, 64]],
    ...     )
    ...     g = tv.limit_state("yielding", 15 - stress[0] - stress[1])
    >>> print(f"{tv.outcrossing_rate(model, method='form'):.5f}")
    0.00354
    """
    owner = checks.new_name(name, "VectorGaussianProcess")
    of_value, size = _square_matrix(owner, "covariance", covariance)
    if not 0 < size <= MAX_COMPONENTS:
        raise ModelError(f"{owner} has {size} components; the limit is {MAX_COMPONENTS}.")
    of_derivative, _ = _square_matrix(owner, "derivative_covariance", derivative_covariance, size)
    if cross_covariance is None:
        cross = as_float(np.full((size, size), np.nan))  # the kind reads NaN as the default
    else:
        cross, _ = _square_matrix(owner, "cross_covariance", cross_covariance, size)
    means = checks.parameter(owner, "mean", mean)
    if np.shape(checks.typical_value(owner, means)) not in ((), (size,)):
        raise ModelError(f"{owner}: mean must be a number, or a vector of {size}.")
    _refuse_impossible_moments(owner, of_value, of_derivative, cross)

    # X = mean + cholesky(covariance) u
    u = pm.Normal(name + mk.STANDARD, shape=size)
    deviations = [
        pt.add(0.0, *(factor * u[j] for j, factor in enumerate(row)))
        for row in _cholesky(of_value, size)
    ]
    # The root mean square of the components' omega0 serves as the time scale of the whole vector.
    omega0_squares = [of_derivative[i, i] / of_value[i, i] for i in range(size)]
    return declare(
        name,
        VectorGaussian,
        u,
        value=pt.specify_shape(means + pt.stack(deviations), size),
        rate=pt.sqrt(pt.add(0.0, *omega0_squares) / size),
        covariance=of_value,
        derivative_covariance=of_derivative,
        cross_covariance=cross,
    )


def _correlation(
    owner: str, correlation_time: object, omega0: object, kernel: object
) -> _Correlation:
    """The correlation of a scalar process, from whichever of the three was given."""
    checks.one_of(
        owner, required=True, correlation_time=correlation_time, omega0=omega0, kernel=kernel
    )
    if kernel is not None:
        moments = kernel_moments(owner, kernel)
        parameters = {"rate": moments.omega0, "correlation": moments.correlation}
        return _Correlation(KernelCorrelation, parameters, moments.variance)
    if omega0 is not None:
        rate = checks.positive_scalar(owner, "omega0", omega0)
    else:
        rate = np.sqrt(2) / checks.positive_scalar(owner, "correlation_time", correlation_time)
    return _Correlation(GaussianCorrelation, {"rate": rate})


def _translation(owner: str, name: str, dist: object, correlation: _Correlation) -> Tensor:
    marginal = checks.unnamed_distribution(owner, dist)
    if marginal.ndim or quantile_transform_of(marginal) is None:
        raise ModelError(f"{owner}: dist must be a scalar, continuous family with a CDF.")
    value = amplitude(owner, name, marginal)
    return declare(name, correlation.kind, value, **correlation.parameters)


def _hermite_distribution(
    owner: str, mean: Tensor, std: Tensor, skewness: Tensor, kurtosis: Tensor
) -> Tensor:
    """The cubic that has this skewness and kurtosis, shifted and scaled to the mean and std."""
    if checks.present_value(skewness) is None or checks.present_value(kurtosis) is None:
        raise ModelError(f"{owner}: skewness and kurtosis must be numbers or pm.Data.")
    coefficients = [coefficient(skewness, kurtosis) for coefficient in COEFFICIENTS]
    # Evaluating them refuses impossible moments here, where they were written.
    values = evaluate(coefficients)
    if checks.is_constant(skewness, kurtosis):
        coefficients = [as_float(value) for value in values]
    *cubic, unscaled_mean, unscaled_std = coefficients
    location = mean - std * unscaled_mean / unscaled_std
    return families.Hermite.dist(location, std / unscaled_std, *cubic)


def _square_matrix(
    owner: str, label: str, value: object, size: int | None = None
) -> tuple[Tensor, int]:
    """`value` as a tensor, and its number of rows, which must be `size` if that is given."""
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        # Nested lists that hold expressions are converted row by row.
        rows = [checks.parameter(owner, label, list(row)) for row in value]
        has_equal_rows = len({row.type.shape for row in rows}) == 1
        if has_equal_rows and not checks.is_constant(*rows):
            value = pt.stack(rows)
    matrix = checks.parameter(owner, label, value)
    shape = np.shape(checks.typical_value(owner, matrix))
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]):
        wanted = "a square matrix" if size is None else f"{size} by {size}"
        raise ModelError(f"{owner}: {label} must be {wanted}, but has the shape {shape}.")
    return matrix, shape[0]


def _refuse_impossible_moments(
    owner: str, covariance: Tensor, derivative_covariance: Tensor, cross_covariance: Tensor
) -> None:
    """Only constant moments can be checked here. An analysis checks the others."""
    of_value = checks.present_value(covariance)
    of_derivative = checks.present_value(derivative_covariance)
    cross = checks.present_value(cross_covariance)
    if of_value is None or of_derivative is None or cross is None:
        return
    no_change = np.zeros_like(of_value)
    reason = fault(of_value[None], no_change[None], of_derivative[None], np.nan_to_num(cross)[None])
    if reason:
        raise ModelError(f"{owner}: {reason}")


def _cholesky(matrix: Tensor, size: int) -> list[list[Tensor]]:
    """The rows of the lower triangular L with L L' = `matrix`, each up to its diagonal.

    PyTensor's own would run in a Python loop over a batch. Written out in scalars, it runs and is
    differentiated for the whole batch at once.
    """
    root: list[list[Tensor]] = []
    for i in range(size):
        root.append([])
        for j in range(i + 1):
            products = [root[i][k] * root[j][k] for k in range(j)]
            remainder = matrix[i, j] - pt.add(0.0, 0.0, *products)  # there may be no products
            root[i].append(pt.sqrt(remainder) if i == j else remainder / root[j][j])
    return root
