"""The expectation over R by Laplace's method (Rackwitz 1993, equation 16)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.crossing.nested import (
    outcrossing,
    prepared,
    seeds_over_r,
    unreliable,
)
from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.expectation import Peak, climb
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.period.search import SearchedPeriod

MAX_DIRECTIONS = 40
_STEP = 0.02


def basis_of(period: SearchedPeriod) -> Array:
    """(k, r_size): the directions of R-space in which g changes at all."""
    problem, r_size = period.problem, period.problem.layout.r_size
    basis = np.eye(r_size)
    if r_size > 12 and "R" not in problem.layout.rate_sources and problem.update is None:
        rng, slopes = np.random.default_rng(0), []
        for branch in period.branches[:8]:
            u = branch.u + rng.standard_normal((2 * MAX_DIRECTIONS, problem.size))
            t = rng.uniform(period.start, period.end, len(u))
            slopes.append(unit(problem.gradient(u, t, branch.on, branch.mode).du[:, :r_size])[0])
        _, sizes, basis = np.linalg.svd(np.vstack(slopes), full_matrices=False)
        basis = basis[sizes > 1e-6 * sizes[0]]
    if len(basis) > MAX_DIRECTIONS:
        raise OptionError(
            f"This method is limited to {MAX_DIRECTIONS} directions of R that matter, and "
            "this model has more. Use method='outcrossing'."
        )
    return basis


def expansion(log_f: Callable[[Array], Array], y: Array) -> tuple[float, Array, Array]:
    """Value, gradient and Hessian by differences."""
    size = len(y)
    i, j = np.triu_indices(size, 1)
    steps = _STEP * np.vstack([np.eye(size), np.eye(size)[i] + np.eye(size)[j]])
    values = log_f(y + np.vstack([np.zeros(size), steps, -steps]))
    up, down = np.split(values[1:], 2)
    bends = (up + down - 2 * values[0]) / _STEP**2
    hessian = np.zeros((size, size))
    hessian[np.arange(size), np.arange(size)] = bends[:size]
    hessian[i, j] = hessian[j, i] = 0.5 * (bends[size:] - bends[i] - bends[j])
    return float(values[0]), (up - down)[:size] / (2 * _STEP), hessian


@dataclass(frozen=True)
class Integrand:
    """The probability given R, as a smooth function of the coordinates y along `basis`.

    With `level` "auto", FORM gives its shape, and sampled inner problems its `height`.
    """

    shape: Conditional
    basis: Array
    level: str
    diagnostics: list[Diagnostic]

    @classmethod
    def of(cls, period: SearchedPeriod, level: str, run: Run) -> "Integrand":
        first = Conditional.of(period, "form" if level == "auto" else level, nested=True)
        sampler, diagnostics = prepared(first, run, adapted=False)
        return cls(sampler.conditional, basis_of(period), level, diagnostics)

    @staticmethod
    def without_r(period: SearchedPeriod, level: str, run: Run, method: str) -> Estimate:
        """There is then nothing to approximate."""
        result = outcrossing(period, level, replace(run, rtol=0.005))
        return replace(result.without_errors(), method=method)

    @property
    def period(self) -> SearchedPeriod:
        return self.shape.inner.period

    def __call__(self, y: Array) -> Array:
        return self.shape(y @ self.basis, np.array([self.period.end]), 0).curve[:, 0]

    def height(self, y: Array) -> float:
        """The factor that makes the value at one point right."""
        if self.level != "auto":
            return 1.0
        exact = Conditional.of(self.period, "auto", nested=True)
        exact = replace(exact, nodes=self.shape.nodes, draws=256)
        sampled = exact(np.tile(y @ self.basis, (32, 1)), np.array([self.period.end]), 0)
        return float(sampled.curve.mean() / self(y[None])[0])


def checked(integrand: Integrand, value: float, method: str, name: str, run: Run) -> Estimate:
    """A short run of the sampled formula checks the value, and gives the shape of the curve."""
    check, diagnostics = (
        outcrossing(integrand.period, "auto", replace(run, rtol=0.04)),
        integrand.diagnostics,
    )
    if differs(value, check.value, check.std_error or 0.0):
        diagnostics = [*diagnostics, unreliable(name, value, check.value, check.std_error or 0.0)]
    check = check.without_errors()
    account = check.account.scaled(value / check.value) if check.account and check.value else None
    return replace(
        check, value=min(value, 1.0), method=method, account=account, diagnostics=diagnostics
    )


def _peaks(integrand: Integrand) -> list[Peak]:
    period, basis = integrand.period, integrand.basis

    def log_f(y: Array) -> Array:
        return np.log(integrand(y))

    starts: list[Array] = []
    peaks: list[Peak] = []
    for seed in sorted(seeds_over_r(period)[0], key=lambda c: -c.weight)[:8]:
        start = basis @ seed.mean
        if all(norm(start - other) > 1 for other in starts):
            starts.append(start)
            peak = climb(log_f, partial(expansion, log_f), start, tolerance=2e-3)
            if peak is not None and all(norm(peak.u - other.u) > 0.2 for other in peaks):
                peaks.append(peak)
    if not peaks:
        raise ConvergenceError(
            "Laplace's method found no smooth maximum over R: given R, failure is all but certain "
            "or impossible. Use method='outcrossing'."
        )
    return peaks


def laplace(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    run = replace(run, rng=np.random.default_rng(0))
    if not period.problem.layout.r_size:
        return Integrand.without_r(period, level, run, "laplace")
    integrand, value = Integrand.of(period, level, run), 0.0
    for peak in _peaks(integrand):
        weight = 1.0
        if period.problem.update is not None:
            weight = peak.weight(lambda y: period.problem.weight(y @ integrand.basis))
        value += peak.second_order * integrand.height(peak.u) * weight
    return checked(integrand, value, "laplace", "Laplace's method", run)
