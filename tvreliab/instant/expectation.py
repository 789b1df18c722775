"""Expectations in normal space: Laplace's method (Rackwitz 2000, Appendix C), and sampling.

E[h] is the integral of h(u) phi(u). A *peak* is a maximum u* of that integrand, and adds

    h(u*) exp(-|u*|^2 / 2) / sqrt(det S),  with the stiffness S = I - Hessian of ln h at u*.

The first-order form leaves out det S. Where h has both signs, each sign has peaks of its own. The
problem's first margin is h. Its other margins are the thresholds inside h, such as comparisons.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.errors import ConvergenceError, ModelError, OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.rays import ray_directions
from tvreliab.instant.samplers import BLIND_REACH, FIRST_STAGE, PILOT, quick_tally
from tvreliab.instant.solver import LEAST_STIFFNESS, nearest_points, surface_of
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import BATCH_VALUES, Array, dot, norm, ratio
from tvreliab.numeric.mixture import Component, Mixture, States, broad, scaled
from tvreliab.numeric.normal import FAR

# u (size,) -> ln h, its gradient and its Hessian
Expansion = Callable[[Array], tuple[float, Array, Array]]

_H = 0  # the margin that is the integrand
_WEIGHT_PAIRS = 2048  # of opposite samples, for a posterior's mean weight to a percent or two

# Newton's method.
_MOST_STEPS = 60  # only a safeguard: near a peak the convergence is quadratic
_LONGEST_STEP = 4  # standard deviations, beyond which the expansion says little
_HALVINGS = 16  # of a step, which are all tried in one batch
_ROUNDING_OF_HEIGHT = 1e-12  # a fall this small must not refuse the last, tiny steps
_ISOLATED = 1e-4  # a smaller eigenvalue of S means a ridge, along which the formula diverges

# The thresholds only aim the search and the sampler, so they are found roughly.
_MOST_MARGINS = 200  # each costs a descent
_THRESHOLD_TOLERANCE = 1e-3
_OFF_THE_ORIGIN = 0.1  # the start's scatter; a symmetric threshold has no gradient at the origin
_REACHED_GAP = 0.1  # a descent that stalls this near its threshold has still found it

# The search for peaks starts from the highest of some points on rays.
_RANDOM_RAYS = 32
_RADII = (1.0, 2.0, 3.5, 5.0, 8.0)  # from the bulk to the far tail
_MOST_CLIMBS = 8
_MOST_CLIMBS_IF_LARGE = 2  # each step of a climb takes a full Hessian
_LARGE_PROBLEM = 100  # variables
_NEGLIGIBLE_LOG_HEIGHT = 8  # a start this far below the best peak has 3e-4 of its height
_SAME_HILL = 0.7  # of a start's distance: starts within about 40 degrees would climb the same way
_SAME_PEAK = 1e-2  # far above a climb's error, and far below a peak's width
_NEGLIGIBLE_PEAK = 0.01  # of the largest: such a peak is lost in the method's own error

# Taylor's method.
_SAME_VALUE = 1e-9  # relative; a larger difference is dependence, and not rounding
_MOMENT_GRID = np.linspace(-12, 12, 961)  # of u; wide enough for a lognormal's second moment
_DIFFERENCE_STEP = 1e-3  # balances truncation and rounding in a second difference
_NEWTON_STEPS = 3  # from an interpolated start, these reach rounding

# Sampling.
_LIKELY = 6  # a variable lies further out with the probability 2e-9; overflow is expected there
_LEAST_WIDTH = 64  # values for each sample, which allows for the proposal's components
_PATIENCE = 200_000  # samples that are all zero, before the expectation is taken as zero
# The quick estimate has a large broad part, since most of an expectation may lie off its peaks.
_QUICK_SAMPLES = 4000
_QUICK_SEEDED = 0.7
_QUICK_BROAD = 0.3


class Peak(NamedTuple):
    """A maximum of h(u) phi(u). `stiffness` is I - Hessian of ln h."""

    u: Array
    log_height: float  # ln h - |u|^2 / 2
    stiffness: Array

    def weight(self, of: Callable[[Array], Array]) -> float:
        """The mean of a posterior's weight under the normal that stands for this peak."""
        z = np.random.default_rng(0).standard_normal((_WEIGHT_PAIRS, len(self.u)))
        offsets = np.linalg.solve(np.linalg.cholesky(self.stiffness).T, z.T).T
        return float(of(self.u + np.vstack([offsets, -offsets])).mean())

    @property
    def first_order(self) -> float:
        return float(np.exp(self.log_height))

    @property
    def second_order(self) -> float:
        return float(np.exp(self.log_height - 0.5 * np.linalg.slogdet(self.stiffness)[1]))


SignedPeak = tuple[float, Peak]  # the sign of h, and the peak of |h| phi


def climb(
    log_h: Callable[[Array], Array], expand: Expansion, start: Array, tolerance: float = 1e-8
) -> Peak | None:
    """Newton's method with a line search, for the maximum of ln h(u) - |u|^2 / 2.

    `log_h` takes a batch (N, size). The result is None unless there is a smooth, isolated maximum.
    This is no search for a design point: there is no surface to stay on, and Laplace's formula
    needs the full Hessian anyway.
    """
    u = start
    fractions = 0.5 ** np.arange(_HALVINGS)
    for _ in range(_MOST_STEPS):
        value, gradient, hessian = expand(u)
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return None
        height = value - 0.5 * float(u @ u)
        uphill = gradient - u
        stiffness = np.eye(len(u)) - 0.5 * (hessian + hessian.T)
        eigenvalues, vectors = np.linalg.eigh(stiffness)
        # With the eigenvalues made positive, the step leads uphill even from beside a saddle.
        step = vectors @ (vectors.T @ uphill / np.maximum(np.abs(eigenvalues), LEAST_STIFFNESS))
        if step @ uphill < tolerance**2:
            isolated = eigenvalues.min(initial=1.0) > _ISOLATED
            return Peak(u, height, stiffness) if isolated else None

        trials = u + fractions[:, None] * step * min(1.0, _LONGEST_STEP / float(norm(step)))
        heights = np.nan_to_num(log_h(trials) - 0.5 * dot(trials, trials), nan=-np.inf)
        least = height - _ROUNDING_OF_HEIGHT
        best = 0 if heights[0] > least else int(heights.argmax())
        if heights[best] < least or norm(trials[best]) > FAR:
            return None
        u = trials[best]
    return None


def _beyond_thresholds(problem: Problem, t: float) -> Array:
    """(count, size): just beyond the design point of each step or corner of h.

    A rare cost may begin there, which no gradient at the origin shows. A threshold within one
    standard deviation is seen anyway. Each point is moved out by about 1 / beta, the mean depth.
    """
    modes = np.arange(1, min(len(problem.layout.modes), _MOST_MARGINS))
    if not (problem.size and len(modes)):
        return np.zeros((0, problem.size))
    on = np.tile(problem.all_on, (len(modes), 1))
    surface = surface_of(problem, np.full(len(modes), t), on, modes)
    start = _OFF_THE_ORIGIN * np.random.default_rng(0).standard_normal(problem.size)
    solved = nearest_points(
        surface, np.tile(start, (len(modes), 1)), tolerance=_THRESHOLD_TOLERANCE
    )
    u = solved.u[(np.abs(solved.gap) < _REACHED_GAP) & (norm(solved.u) > 1)]
    return u * (1 + 1 / (1 + dot(u, u)))[:, None]


def _peaks(problem: Problem, t: float, sign: float, further_starts: Array) -> list[Peak]:
    """The maxima of sign * h(u) phi(u), the highest first."""
    on = problem.all_on
    size = problem.size

    def log_h(u: Array) -> Array:
        return np.log(sign * problem.g(u, t, on, _H))

    def expand(u: Array) -> tuple[float, Array, Array]:
        h, gradient, _ = problem.gradient(u[None], t, on, _H)
        hessian = problem.hessian(u[None], t, on, _H, np.eye(size))[0]
        log_gradient = gradient[0] / h[0]
        log_hessian = hessian / h[0] - np.outer(log_gradient, log_gradient)
        return float(np.log(sign * h[0])), log_gradient, log_hessian

    at_origin = problem.gradient(np.zeros((1, size)), t, on, _H).du[0]
    rays = ray_directions(size, at_origin, np.random.default_rng(0), count=_RANDOM_RAYS)
    starts = np.vstack([np.zeros(size), further_starts, *(radius * rays for radius in _RADII)])
    heights = np.nan_to_num(log_h(starts) - 0.5 * dot(starts, starts), nan=-np.inf, neginf=-np.inf)
    peaks: list[Peak] = []
    for _ in range(_MOST_CLIMBS if size <= _LARGE_PROBLEM else _MOST_CLIMBS_IF_LARGE):
        highest = max((peak.log_height for peak in peaks), default=-np.inf)
        if not heights.max() > highest - _NEGLIGIBLE_LOG_HEIGHT:
            break
        start = starts[heights.argmax()]
        peak = climb(log_h, expand, start)
        if peak is not None and all(norm(peak.u - other.u) > _SAME_PEAK for other in peaks):
            peaks.append(peak)
        heights[norm(starts - start) <= _SAME_HILL * norm(start)] = -np.inf
    return sorted(peaks, key=lambda peak: -peak.log_height)


def signed_peaks(problem: Problem, t: float) -> list[SignedPeak]:
    """The peaks of the positive and of the negative part, the highest first."""
    starts = _beyond_thresholds(problem, t)
    both = [(sign, peak) for sign in (1.0, -1.0) for peak in _peaks(problem, t, sign, starts)]
    return sorted(both, key=lambda signed: -signed[1].log_height)


def laplace(problem: Problem, found: list[SignedPeak], second_order: bool) -> float:
    """The sum of the module's formula over the peaks that matter."""
    if not found:
        raise ConvergenceError(
            "Laplace's method found no smooth, isolated maximum of the integrand. Use "
            "method='importance'."
        )
    terms = []
    for sign, peak in found:
        term = sign * (peak.second_order if second_order else peak.first_order)
        if problem.update is not None:
            term *= peak.weight(problem.weight)
        terms.append(term)
    largest = max(map(abs, terms))
    return sum(term for term in terms if abs(term) >= _NEGLIGIBLE_PEAK * largest)


def _refuse_dependence(physical: Callable[[Array], Array], size: int) -> None:
    """Independent variables have the same values whether the u move one by one or all at once."""
    probe = np.random.default_rng(0).standard_normal(size)
    one_by_one = physical(np.diag(probe))
    independent = one_by_one.shape == (size, size) and np.allclose(
        np.diag(one_by_one), physical(probe[None])[0], rtol=_SAME_VALUE, atol=0
    )
    if not independent:
        raise OptionError("method='taylor' needs independent variables. Use method='laplace'.")


def taylor(problem: Problem, t: float) -> tuple[float, Array]:
    """h(E[x]) + sum of Var(x_i) d2h / dx_i^2 / 2 for independent variables x, and the u of E[x].

    The problem gives derivatives in u. With x' and x'' those of a variable's quantile transform,
    d2h / dx^2 = (d2h / du^2 - dh / du x'' / x') / x'^2.
    """
    size = problem.size
    on = problem.all_on

    def physical(u: Array) -> Array:
        values = problem.values(u, t, on)
        parts = [values[v.name].reshape(len(u), -1) for v in problem.layout.variables]
        return np.hstack(parts) if parts else np.zeros((len(u), 0))

    _refuse_dependence(physical, size)
    weights = np.exp(-0.5 * _MOMENT_GRID**2)
    weights = weights / weights.sum()
    x = physical(np.outer(_MOMENT_GRID, np.ones(size)))
    mean = weights @ x
    variance = weights @ np.square(x - mean)

    u = np.array([np.interp(mean[i], x[:, i], _MOMENT_GRID) for i in range(size)])
    for _ in range(_NEWTON_STEPS):
        below, here, above = physical(u + _DIFFERENCE_STEP * np.array([[-1.0], [0.0], [1.0]]))
        dx = (above - below) / (2 * _DIFFERENCE_STEP)
        d2x = (above - 2 * here + below) / _DIFFERENCE_STEP**2
        u = u + ratio(mean - here, dx)
    h, gradient, _ = problem.gradient(u[None], t, on, _H)
    second_in_u = np.diag(problem.hessian(u[None], t, on, _H, np.eye(size))[0])
    second_in_x = ratio(second_in_u - gradient[0] * ratio(d2x, dx), dx**2)
    return float(h[0] + 0.5 * second_in_x @ variance), u


def _seeds(
    problem: Problem, t: float, found: list[SignedPeak]
) -> tuple[list[Component], list[Component]]:
    """Components at the peaks and beyond the thresholds, and broad ones that reach any state."""
    on = problem.rates(np.zeros((1, problem.size)), t).explored()
    peaks = [peak for _, peak in found]
    at_peaks = [Component.plain(np.exp(p.log_height - peaks[0].log_height), p.u, on) for p in peaks]
    at_thresholds = [Component.plain(1.0, u, on) for u in _beyond_thresholds(problem, t)]
    return scaled(at_peaks, 1.0) + scaled(at_thresholds, 1.0), broad(problem.size, BLIND_REACH, on)


def _integrand(problem: Problem, t: float) -> Callable[[States], Array]:
    """h, times the chance of the state's combination of loads and the posterior's weight."""

    def integrand(states: States) -> Array:
        h = problem.g(states.u, t, states.on, _H)
        undefined = ~np.isfinite(h)
        likely = np.abs(states.u).max(axis=1, initial=0.0) < _LIKELY
        if (undefined & likely).any():
            raise ModelError(
                "The expression is NaN or infinite for likely values of its variables, so it has "
                "no expectation. Look for a root or a logarithm of a negative number."
            )
        weight = problem.rates(states.u, t).chance(states.on) * problem.weight(states.u)
        return np.where(undefined, 0.0, h) * weight

    return integrand


def sampled(problem: Problem, t: float, found: list[SignedPeak], run: Run) -> Tally:
    """Adaptive importance sampling about the peaks."""
    integrand = _integrand(problem, t)
    aimed, wide = _seeds(problem, t, found)
    proposal = adapt(integrand, aimed, wide, run.rng, count=PILOT)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        tally.add(integrand(states) * proposal.weights(states))

    most = BATCH_VALUES // max(problem.size, _LEAST_WIDTH)
    return sample_until(batch, problem, run, least=FIRST_STAGE, most=most, patience=_PATIENCE)


def quick_expectation(problem: Problem, t: float, found: list[SignedPeak]) -> Tally:
    """A rough, repeatable estimate by which to judge an approximation."""
    aimed, wide = _seeds(problem, t, found)
    proposal = Mixture(scaled(aimed, _QUICK_SEEDED) + scaled(wide, _QUICK_BROAD))
    return quick_tally(_integrand(problem, t), proposal, _QUICK_SAMPLES)
