"""The expectation over R by Laplace's method (Rackwitz 1993, equation 16).

Let f(r) be the failure probability given R = r, in standard normal space. About a maximum r* of
f(r) phi(r), that product is replaced by a normal density, which gives

    pf = f(r*) exp(-|r*|^2 / 2) / sqrt(det(I - Hessian of ln f at r*)),

summed over the maxima. Nested FORM (classical/nested_form.py) uses the same `Integrand` and check.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.crossing.nested import contradiction, outcrossing
from tvreliab.crossing.pilot import prepared, seeds_over_r
from tvreliab.diagnostics import Diagnostic
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.expectation import Peak, climb
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.period.search import SearchedPeriod

# A Hessian by differences in k directions takes k^2 + k + 1 values of f: 1,641 at this limit.
_MOST_DIRECTIONS = 40
# Up to this dimension of R, a Hessian is cheap enough without a search for fewer directions.
_FEW_DIRECTIONS = 12
# A direction whose singular value is below this share of the largest has no effect on g.
_NEGLIGIBLE_DIRECTION = 1e-6
# So many leading branches or seeds are used. Each further one costs a search, and adds little.
_MOST_STARTS = 8

# The step of the differences, in normal space. f carries the tolerance of the inner searches, which
# a second difference divides by the square of the step, so it cannot be much smaller.
_STEP = 0.02
# The search for a maximum stops at this distance from it. The height is then off by its square.
_PEAK_TOLERANCE = 2e-3
# A peak is about one unit wide. Starts within that lead to the same one, and maxima within a small
# part of it are the same.
_SAME_START = 1
_SAME_PEAK = 0.2

# The lines that correct FORM at a peak: 8,192 in all, as that value has no standard error to show.
_CORRECTION_DRAWS = 256
_CORRECTION_REPEATS = 32
_RTOL_WITHOUT_R = 0.005  # small for the same reason
# The relative error of a sampling check: cheap, and enough to show that an approximation is off.
CHECK_RTOL = 0.04


def basis_of(period: SearchedPeriod) -> Array:
    """(k, r_size): orthonormal directions of R-space, outside which g does not change.

    A large R, such as a random field, often acts through a few sums. Those are spanned by the
    gradients of g at random points and times about the design points. If rates or a posterior's
    weight depend on R, the gradients of g do not tell all, and every direction is kept.
    """
    problem, r_size = period.problem, period.problem.layout.r_size
    basis = np.eye(r_size)
    acts_through_g = "R" not in problem.layout.rate_sources and problem.update is None
    if r_size > _FEW_DIRECTIONS and acts_through_g:
        rng = np.random.default_rng(0)
        gradients = []
        for branch in period.branches[:_MOST_STARTS]:
            u = branch.u + rng.standard_normal((2 * _MOST_DIRECTIONS, problem.size))
            t = rng.uniform(period.start, period.end, len(u))
            du = problem.gradient(u, t, branch.on, branch.mode).du
            gradients.append(unit(du[:, :r_size])[0])
        _, singular_values, basis = np.linalg.svd(np.vstack(gradients), full_matrices=False)
        basis = basis[singular_values > _NEGLIGIBLE_DIRECTION * singular_values[0]]
    if len(basis) > _MOST_DIRECTIONS:
        raise OptionError(
            f"This method is limited to {_MOST_DIRECTIONS} directions of R that matter, and "
            "this model has more. Use method='outcrossing'."
        )
    return basis


def expansion(log_f: Callable[[Array], Array], y: Array) -> tuple[float, Array, Array]:
    """The value, gradient (k,) and Hessian (k, k) of `log_f` at `y` (k,), from one batch of points.

    Central second differences are taken along each axis, and along each sum of two axes. The one
    along e_i + e_j is H_ii + 2 H_ij + H_jj, which gives H_ij.
    """
    size = len(y)
    axes = np.eye(size)
    i, j = np.triu_indices(size, 1)
    steps = _STEP * np.vstack([axes, axes[i] + axes[j]])
    values = log_f(y + np.vstack([np.zeros(size), steps, -steps]))
    centre = values[0]
    forward, backward = np.split(values[1:], 2)

    gradient = (forward - backward)[:size] / (2 * _STEP)
    second = (forward + backward - 2 * centre) / _STEP**2
    hessian = np.diag(second[:size])
    hessian[i, j] = hessian[j, i] = 0.5 * (second[size:] - second[i] - second[j])
    return float(centre), gradient, hessian


@dataclass(frozen=True)
class Integrand:
    """The failure probability given R, as a smooth function of coordinates y, with r = y @ basis.

    Line sampling is not smooth. So with `level` "auto", FORM gives the function's shape, and
    sampling gives a `correction` of its height at the points that matter.
    """

    smooth: Conditional  # by FORM or SORM
    basis: Array
    level: str
    diagnostics: list[Diagnostic]

    @classmethod
    def of(cls, period: SearchedPeriod, level: str, run: Run) -> "Integrand":
        smooth = Conditional.of(period, "form" if level == "auto" else level, nested=True)
        sampler, diagnostics = prepared(smooth, run, adapted=False)
        return cls(sampler.conditional, basis_of(period), level, diagnostics)

    @property
    def period(self) -> SearchedPeriod:
        return self.smooth.inner.period

    def __call__(self, y: Array) -> Array:
        """(N,): the probability for the whole period, at `y` (N, k)."""
        return self.smooth(y @ self.basis, np.array([self.period.end]), seed=0).curve[:, 0]

    def starts(self) -> list[Array]:
        """The y of the critical R of each leading design point, the most important first."""
        seeds = sorted(seeds_over_r(self.period).whole_period, key=lambda seed: -seed.weight)
        return [self.basis @ seed.mean for seed in seeds[:_MOST_STARTS]]

    def correction(self, y: Array) -> float:
        """The value by line sampling over that by FORM at `y` (k,); 1 unless `level` is "auto"."""
        if self.level != "auto":
            return 1.0
        by_lines = Conditional.of(self.period, "auto", nested=True)
        by_lines = replace(by_lines, nodes=self.smooth.nodes, draws=_CORRECTION_DRAWS)
        r = np.tile(y @ self.basis, (_CORRECTION_REPEATS, 1))
        sampled = by_lines(r, np.array([self.period.end]), seed=0)
        return float(sampled.curve.mean() / self(y[None])[0])


def laplace(period: SearchedPeriod, level: str, run: Run) -> Estimate:
    """The failure probability of the period. What it samples has a fixed seed."""
    run = replace(run, rng=np.random.default_rng(0))
    problem = period.problem
    if not problem.layout.r_size:
        return without_r(period, level, run, "laplace")
    integrand = Integrand.of(period, level, run)
    value = 0.0
    for peak in _peaks(integrand):
        weight = 1.0
        if problem.update is not None:
            weight = peak.weight(lambda y: problem.weight(y @ integrand.basis))
        value += peak.second_order * integrand.correction(peak.u) * weight
    return checked(integrand, value, "laplace", "Laplace's method", run)


def without_r(period: SearchedPeriod, level: str, run: Run, method: str) -> Estimate:
    """The formula itself under the name of `method`, where there is no R to approximate over."""
    result = outcrossing(period, level, replace(run, rtol=_RTOL_WITHOUT_R))
    return replace(result.without_errors(), method=method)


def checked(integrand: Integrand, value: float, method: str, name: str, run: Run) -> Estimate:
    """The estimate for an approximate `value`, which a warning would call `name`.

    A short run of the sampled formula checks the value. It also gives the causes of failure, and
    the shape of the curve, which is scaled to end at the value.
    """
    check = outcrossing(integrand.period, "auto", replace(run, rtol=CHECK_RTOL))
    error = check.std_error or 0.0
    diagnostics = integrand.diagnostics + contradiction(name, value, check.value, error)
    check = check.without_errors()
    account = check.account.scaled(value / check.value) if check.account and check.value else None
    return replace(
        check, value=min(value, 1.0), method=method, account=account, diagnostics=diagnostics
    )


def _peaks(integrand: Integrand) -> list[Peak]:
    """The distinct maxima of f(y) phi(y) that Newton's method reaches from the starts."""

    def log_f(y: Array) -> Array:
        return np.log(integrand(y))

    tried: list[Array] = []
    peaks: list[Peak] = []
    for start in integrand.starts():
        if not all(norm(start - other) > _SAME_START for other in tried):
            continue
        tried.append(start)
        peak = climb(log_f, partial(expansion, log_f), start, tolerance=_PEAK_TOLERANCE)
        if peak is not None and all(norm(peak.u - other.u) > _SAME_PEAK for other in peaks):
            peaks.append(peak)
    if not peaks:
        raise ConvergenceError(
            "Laplace's method found no smooth maximum over R: given R, failure is all but certain "
            "or impossible. Use method='outcrossing'."
        )
    return peaks
