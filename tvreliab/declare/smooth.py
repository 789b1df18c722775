"""Loads that move smoothly: Gaussian processes, functions of them, and vectors of them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.declare.hermite import COEFFICIENTS
from tvreliab.declare.processes import amplitude, declare
from tvreliab.declare.time import live, time
from tvreliab.errors import ModelError
from tvreliab.graph import families
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import quantile_transform_of
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.vectors import fault
from tvreliab.processes.base import Smooth
from tvreliab.processes.kinds.gaussian import GaussianCorrelation
from tvreliab.processes.kinds.kernel import KernelCorrelation
from tvreliab.processes.kinds.vector import VectorGaussian

MAX_COMPONENTS = 12


def _covariance(kernel: Any, lags: Tensor, origin: float = 0.0) -> Tensor:
    return kernel(as_float([[origin]]), (origin + lags)[:, None])[0]


def _omega0(kernel: Any, variance: Tensor, lags: Array) -> Tensor:
    """Extrapolated to lag zero from the first of the doubling `lags` at which the kernel falls."""
    drops = 1 - _covariance(kernel, as_float(lags)) / variance
    squares, fallen = 2 * drops / lags**2, drops[:-2] > 1e-6
    each = (8 * squares[:-2] - 6 * squares[1:-1] + squares[2:]) / 3
    first = fallen & pt.eq(pt.cumsum(fallen), 1)
    return pt.sqrt(pt.switch(first, each, 0.0).sum())


def _kernel_timing(owner: str, kernel: Any) -> tuple[Tensor, Tensor, Tensor]:
    """omega0, the correlation with the time as its lag, and the variance."""
    if not isinstance(kernel, pm.gp.cov.BaseCovariance) or getattr(kernel, "input_dim", 1) != 1:
        raise ModelError(
            f"{owner}: kernel must be a pm.gp.cov function of one input, not {kernel!r}."
        )
    variance = _covariance(kernel, as_float([0.0]))[0]
    if any(v.owner and isinstance(v.owner.op, mk.Time | mk.Process) for v in live([variance])):
        raise ModelError(f"{owner}: a kernel cannot change in time. omega0 and std can.")
    lags = as_float(np.append(0.0, 2.0 ** np.arange(-50, 50)))
    values = checks.typical_value(owner, _covariance(kernel, lags))
    drops = np.nan_to_num(1 - values[1:] / values[0])
    k = int(np.argmax(drops > 1e-6))
    scale = 1000 * float(lags.data[k + 1])
    near = as_float(scale * np.array([0.0, 0.3, 1.0]))
    here, there = (
        checks.typical_value(owner, _covariance(kernel, near, x * scale)) for x in (0, 1.7)
    )
    if not (values[0] > 0 and drops.max() > 1e-3 and np.allclose(here, there, 0, 1e-5 * values[0])):
        raise ModelError(
            f"{owner}: the kernel must depend on the lag alone, and fall with it. For a process "
            "that changes in time, let mean, std or omega0 depend on tv.time()."
        )
    # Near zero, 1 - correlation grows as lag^2 just where the process has a derivative.
    power, nugget = (
        np.log2(drops[k + 1] / drops[k]),
        values[0] < 0.99999 * checks.typical_value(owner, kernel(as_float([[0.0]]))[0, 0]),
    )
    if nugget or not power > 1.9 or not np.log2(drops[k + 3] / drops[k + 2]) > 1.8:
        raise ModelError(
            f"{owner}: the kernel is not differentiable: its correlation has a corner or a jump at "
            "lag zero, so the process would cross a level infinitely often. Use ExpQuad, RatQuad, "
            "Matern32 or Matern52, with no WhiteNoise."
        )
    # A random kernel is evaluated for every sample, so it gets only the lags that it may need.
    random = checks.present_value(_covariance(kernel, lags)) is None
    omega0 = _omega0(
        kernel, variance, lags.data[1:][max(k - 12, 0) : k + 15] if random else lags.data[1:]
    )
    return omega0, _covariance(kernel, time()[None])[0] / variance, variance


def _timing(
    owner: str, correlation_time: Any, omega0: Any, kernel: Any
) -> tuple[type[Smooth], dict[str, Tensor], Tensor]:
    """The kind, its parameters, and a kernel's own variance."""
    checks.one_of(
        owner, required=True, correlation_time=correlation_time, omega0=omega0, kernel=kernel
    )
    if kernel is not None:
        rate, correlation, variance = _kernel_timing(owner, kernel)
        return KernelCorrelation, {"rate": rate, "correlation": correlation}, variance
    if omega0 is not None:
        return (
            GaussianCorrelation,
            {"rate": checks.positive_scalar(owner, "omega0", omega0)},
            as_float(1.0),
        )
    length = checks.positive_scalar(owner, "correlation_time", correlation_time)
    return GaussianCorrelation, {"rate": np.sqrt(2) / length}, as_float(1.0)


def GaussianProcess(
    name: str,
    mean: Any,
    std: Any = None,
    correlation_time: Any = None,
    omega0: Any = None,
    kernel: Any = None,
) -> Tensor:
    """A smooth Gaussian process with the correlation exp(-(lag / correlation_time)^2).

    Give `correlation_time`, or `omega0` = sqrt(2) / correlation_time: the standard deviation of
    the standardised derivative, which is 2 pi over the mean period between zero upcrossings. Or
    give a stationary, differentiable `kernel` from `pm.gp.cov`; without `std`, it sets the
    variance too.
    """
    owner = checks.new_name(name, "GaussianProcess")
    mean = checks.parameter(owner, "mean", mean, scalar=True)
    kind, timing, variance = _timing(owner, correlation_time, omega0, kernel)
    own = std is None
    if kernel is not None and not own and abs(checks.typical_value(owner, variance) - 1) > 1e-6:
        raise ModelError(f"{owner}: the kernel has a variance of its own, so leave std out.")
    std = pt.sqrt(variance) if kernel is not None and own else std
    std = checks.positive_scalar(owner, "std", std, or_zero=True)
    value = pm.Normal(name + mk.AMPLITUDE, mean, std)
    return declare(name, kind, value, **timing)


def _translation(owner: str, name: str, dist: Any, *options: Any) -> Tensor:
    kind, timing, _ = _timing(owner, *options)
    if checks.unnamed_distribution(owner, dist).ndim or quantile_transform_of(dist) is None:
        raise ModelError(f"{owner}: dist must be a scalar, continuous family with a CDF.")
    value = amplitude(owner, name, dist)
    return declare(name, kind, value, **timing)


def TranslationProcess(
    name: str, dist: Any, correlation_time: Any = None, omega0: Any = None, kernel: Any = None
) -> Tensor:
    """A smooth process with the marginal `dist`: its quantile of a standard Gaussian process.

    The other arguments are those of `GaussianProcess`, and describe that underlying process.
    """
    owner = checks.new_name(name, "TranslationProcess")
    return _translation(owner, name, dist, correlation_time, omega0, kernel)


def HermiteProcess(
    name: str,
    mean: Any,
    std: Any,
    skewness: Any,
    kurtosis: Any,
    correlation_time: Any = None,
    omega0: Any = None,
    kernel: Any = None,
) -> Tensor:
    """A `TranslationProcess` with exactly these four moments. A normal has the `kurtosis` 3.

    It is a cubic of the Gaussian process where its tails are heavier, and the inverse of a cubic
    where they are lighter (Winterstein's model).
    """
    owner = checks.new_name(name, "HermiteProcess")
    mean = checks.parameter(owner, "mean", mean, scalar=True)
    std = checks.positive_scalar(owner, "std", std)
    shape = [
        checks.parameter(owner, *pair, scalar=True)
        for pair in (("skewness", skewness), ("kurtosis", kurtosis))
    ]
    if any(checks.present_value(part) is None for part in shape):
        raise ModelError(f"{owner}: skewness and kurtosis must be numbers or pm.Data.")
    parts = [part(*shape) for part in COEFFICIENTS]
    values = evaluate(parts)  # refuses moments that cannot be had, here where they were written
    *cubic, centre, spread = map(as_float, values) if checks.is_constant(*shape) else parts
    dist = families.Hermite.dist(mean - std * centre / spread, std / spread, *cubic)
    return _translation(owner, name, dist, correlation_time, omega0, kernel)


def _cholesky(matrix: Tensor, size: int) -> list[list[Tensor]]:
    """Written out, so that it runs and differentiates element by element over a batch."""
    root: list[list[Tensor]] = []
    for i in range(size):
        root.append([])
        for j in range(i + 1):
            rest = matrix[i, j] - pt.add(0.0, 0.0, *(root[i][k] * root[j][k] for k in range(j)))
            root[i].append(pt.sqrt(rest) if i == j else rest / root[j][j])
    return root


def _matrix(owner: str, label: str, value: Any, size: int | None = None) -> tuple[Tensor, int]:
    if isinstance(value, list | tuple) and all(isinstance(row, list | tuple) for row in value):
        rows = [checks.parameter(owner, label, list(row)) for row in value]
        if len({row.type.shape for row in rows}) == 1 and not checks.is_constant(*rows):
            value = pt.stack(rows)
    matrix = checks.parameter(owner, label, value)
    shape = np.shape(checks.typical_value(owner, matrix))
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]):
        wanted = "a square matrix" if size is None else f"{size} by {size}"
        raise ModelError(f"{owner}: {label} must be {wanted}, but has the shape {shape}.")
    return matrix, shape[0]


def VectorGaussianProcess(
    name: str, mean: Any, covariance: Any, derivative_covariance: Any, cross_covariance: Any = None
) -> Tensor:
    """A vector of smooth Gaussian processes, given by its moments at one time.

    `derivative_covariance` is that of dX/dt, and `cross_covariance[i, j]` is Cov(X_i, dX_j/dt).
    The latter is half the rate of change of `covariance` by default, so zero if that is constant.
    Each may depend on time. Index the result for its components.
    """
    owner = checks.new_name(name, "VectorGaussianProcess")
    covariance, size = _matrix(owner, "covariance", covariance)
    if not 0 < size <= MAX_COMPONENTS:
        raise ModelError(f"{owner} has {size} components; the limit is {MAX_COMPONENTS}.")
    derivative = _matrix(owner, "derivative_covariance", derivative_covariance, size)[0]
    cross = as_float(np.full((size, size), np.nan))
    if cross_covariance is not None:
        cross = _matrix(owner, "cross_covariance", cross_covariance, size)[0]
    mean = checks.parameter(owner, "mean", mean)
    if np.shape(checks.typical_value(owner, mean)) not in ((), (size,)):
        raise ModelError(f"{owner}: mean must be a number, or a vector of {size}.")
    now = [x for x in map(checks.present_value, (covariance, derivative, cross)) if x is not None]
    if len(now) == 3 and (
        reason := fault(now[0][None], 0 * now[0][None], now[1][None], np.nan_to_num(now[2])[None])
    ):
        raise ModelError(f"{owner}: {reason}")
    standard = pm.Normal(name + mk.STANDARD, shape=size)
    rows = [
        pt.add(0.0, *(x * standard[j] for j, x in enumerate(row)))
        for row in _cholesky(covariance, size)
    ]
    rate = pt.sqrt(pt.add(0.0, *(derivative[i, i] / covariance[i, i] for i in range(size))) / size)
    value = pt.specify_shape(mean + pt.stack(rows), size)
    return declare(
        name,
        VectorGaussian,
        standard,
        value,
        rate=rate,
        covariance=covariance,
        derivative_covariance=derivative,
        cross_covariance=cross,
    )
