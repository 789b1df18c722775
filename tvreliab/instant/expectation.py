"""Expectations in normal space: Laplace's method (Rackwitz 2000, Appendix C), and sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.errors import ConvergenceError, ModelError, OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.rays import ray_directions
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array, dot, norm, ratio
from tvreliab.numeric.mixture import Component, Mixture, States, broad, scaled
from tvreliab.numeric.normal import FAR

_H = 0  # the margin that is the integrand; the others are its thresholds
# u (size,) -> the log of the integrand, its gradient and its Hessian
Expansion = Callable[[Array], tuple[float, Array, Array]]


class Peak(NamedTuple):
    """A maximum of h(u) phi(u). `stiffness` is I - Hessian of log h."""

    u: Array
    log_height: float  # log h - |u|^2 / 2
    stiffness: Array

    def weight(self, of: Callable[[Array], Array]) -> float:
        """The mean of a problem's weight under the normal that stands for this peak."""
        z = np.random.default_rng(0).standard_normal((2048, len(self.u)))
        offsets = np.linalg.solve(np.linalg.cholesky(self.stiffness).T, z.T).T
        return float(of(self.u + np.vstack([offsets, -offsets])).mean())

    @property
    def first_order(self) -> float:
        return float(np.exp(self.log_height))

    @property
    def second_order(self) -> float:
        return float(np.exp(self.log_height - 0.5 * np.linalg.slogdet(self.stiffness)[1]))


def climb(
    log_h: Callable[[Array], Array], expand: Expansion, start: Array, tolerance: float = 1e-8
) -> Peak | None:
    """Newton's method with a line search, for the maximum of log h(u) - |u|^2 / 2."""
    u, scales = start, 0.5 ** np.arange(16)
    for _ in range(60):
        value, gradient, hessian = expand(u)
        if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return None
        stiffness, height = np.eye(len(u)) - 0.5 * (hessian + hessian.T), value - 0.5 * float(u @ u)
        values, vectors = np.linalg.eigh(stiffness)
        step = vectors @ (vectors.T @ (gradient - u) / np.maximum(np.abs(values), 0.05))
        if step @ (gradient - u) < tolerance**2:
            return Peak(u, height, stiffness) if values.min(initial=1.0) > 1e-4 else None
        trials = u + scales[:, None] * step * min(1.0, 4 / float(norm(step)))
        heights = np.nan_to_num(log_h(trials) - 0.5 * dot(trials, trials), nan=-np.inf)
        best = 0 if heights[0] > height - 1e-12 else int(heights.argmax())
        if heights[best] < height - 1e-12 or norm(trials[best]) > FAR:
            return None
        u = trials[best]
    return None


def thresholds(problem: Problem, t: float) -> Array:
    """Just beyond the likeliest point of each step or corner of h, where a rare cost may begin."""
    mode = np.arange(1, min(len(problem.layout.modes), 200) if problem.size else 0)
    if not len(mode):
        return np.zeros((0, problem.size))
    on, times = np.tile(problem.all_on, (len(mode), 1)), np.full(len(mode), t)
    start = np.tile(0.1 * np.random.default_rng(0).standard_normal(problem.size), (len(mode), 1))
    solved = nearest_points(surface_of(problem, times, on, mode), start, tolerance=1e-3)
    u = solved.u[(np.abs(solved.gap) < 0.1) & (norm(solved.u) > 1)]
    return u * (1 + 1 / (1 + dot(u, u)))[:, None]


def peaks(problem: Problem, t: float, sign: float, beyond: Array) -> list[Peak]:
    """The maxima of sign * h(u) phi(u), the highest first, where h is the first margin.

    `beyond` are further places to start from.
    """
    on, size = problem.all_on, problem.size

    def log_h(u: Array) -> Array:
        return np.log(sign * problem.g(u, t, on, _H))

    def expand(u: Array) -> tuple[float, Array, Array]:
        h, gradient, _ = problem.gradient(u[None], t, on, _H)
        hessian = problem.hessian(u[None], t, on, _H, np.eye(size))[0]
        slope = gradient[0] / h[0]
        return float(np.log(sign * h[0])), slope, hessian / h[0] - np.outer(slope, slope)

    lead = problem.gradient(np.zeros((1, size)), t, on, _H).du[0]
    rays = ray_directions(size, lead, np.random.default_rng(0), count=32)
    starts = np.vstack([np.zeros(size), beyond, *(r * rays for r in (1.0, 2.0, 3.5, 5.0, 8.0))])
    heights = np.nan_to_num(log_h(starts) - 0.5 * dot(starts, starts), nan=-np.inf, neginf=-np.inf)
    found: list[Peak] = []
    for _ in range(8 if size <= 100 else 2):
        if not heights.max() > max((p.log_height - 8 for p in found), default=-np.inf):
            break
        start = starts[heights.argmax()]
        peak = climb(log_h, expand, start)
        if peak is not None and all(norm(peak.u - other.u) > 1e-2 for other in found):
            found.append(peak)
        heights[norm(starts - start) <= 0.7 * norm(start)] = -np.inf
    return sorted(found, key=lambda peak: -peak.log_height)


def signed_peaks(problem: Problem, t: float) -> list[tuple[float, Peak]]:
    """The peaks of the positive and of the negative part, the highest first."""
    beyond = thresholds(problem, t)
    both = [(sign, peak) for sign in (1.0, -1.0) for peak in peaks(problem, t, sign, beyond)]
    return sorted(both, key=lambda item: -item[1].log_height)


def laplace(problem: Problem, found: list[tuple[float, Peak]], second_order: bool) -> float:
    """The sum over the peaks. One under 1% of the largest is lost in the method's own error."""
    if not found:
        raise ConvergenceError(
            "Laplace's method found no smooth, isolated maximum of the integrand. Use "
            "method='importance'."
        )
    terms = [sign * (p.second_order if second_order else p.first_order) for sign, p in found]
    if problem.update is not None:
        terms = [x * p.weight(problem.weight) for x, (_, p) in zip(terms, found, strict=True)]
    return sum(term for term in terms if abs(term) >= 0.01 * max(map(abs, terms)))


def taylor(problem: Problem, t: float) -> tuple[float, Array]:
    """h(E[x]) + sum of h_ij Cov(x_i, x_j) / 2 for independent variables, and the u of E[x]."""
    size, on = problem.size, problem.all_on

    def physical(u: Array) -> Array:
        values = problem.values(u, t, on)
        parts = [values[v.name].reshape(len(u), -1) for v in problem.layout.variables]
        return np.hstack([np.zeros((len(u), 0)), *parts])

    probe = np.random.default_rng(0).standard_normal(size)
    own = physical(np.diag(probe))
    if own.shape != (size, size) or not np.allclose(
        np.diag(own), physical(probe[None])[0], 1e-9, 0
    ):
        raise OptionError("method='taylor' needs independent variables. Use method='laplace'.")
    grid = np.linspace(-12, 12, 961)
    weights = np.exp(-0.5 * grid**2) / np.exp(-0.5 * grid**2).sum()
    table = physical(np.outer(grid, np.ones(size)))
    mean = weights @ table
    variance = weights @ np.square(table - mean)
    u = np.array([np.interp(m, column, grid) for m, column in zip(mean, table.T, strict=True)])
    for _ in range(3):
        below, here, above = physical(u + np.array([[-1e-3], [0.0], [1e-3]]))
        slope, bend = (above - below) / 2e-3, (above - 2 * here + below) / 1e-6
        u = u + ratio(mean - here, slope)
    h, gradient, _ = problem.gradient(u[None], t, on, _H)
    diagonal = np.diag(problem.hessian(u[None], t, on, _H, np.eye(size))[0])
    second = ratio(diagonal - gradient[0] * ratio(bend, slope), slope**2)
    return float(h[0] + 0.5 * second @ variance), u


def _proposal_parts(
    problem: Problem, t: float, found: list[tuple[float, Peak]]
) -> tuple[list[Component], list[Component]]:
    size = problem.size
    on = problem.rates(np.zeros((1, size)), t).explored()
    top = found[0][1].log_height if found else 0.0
    seeds = [Component.plain(np.exp(p.log_height - top), p.u, on) for _, p in found]
    beyond = [Component.plain(1.0, u, on) for u in thresholds(problem, t)]
    return scaled(seeds, 1.0) + scaled(beyond, 1.0), broad(size, 4.0, on)


def _integrand(problem: Problem, t: float) -> Callable[[States], Array]:
    def integrand(states: States) -> Array:
        h = problem.g(states.u, t, states.on, _H)
        undefined = ~np.isfinite(h)
        if (undefined & (np.abs(states.u).max(axis=1, initial=0.0) < 6)).any():
            raise ModelError(
                "The expression is NaN or infinite for likely values of its variables, so it has "
                "no expectation. Look for a root or a logarithm of a negative number."
            )
        chance = problem.rates(states.u, t).chance(states.on) * problem.weight(states.u)
        return np.where(undefined, 0.0, h) * chance

    return integrand


def sampled(problem: Problem, t: float, found: list[tuple[float, Peak]], run: Run) -> Tally:
    """Adaptive importance sampling about the peaks."""
    integrand = _integrand(problem, t)
    proposal = adapt(integrand, *_proposal_parts(problem, t, found), run.rng, count=2000)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        tally.add(integrand(states) * proposal.weights(states))

    most = 2**21 // max(problem.size, 64)
    return sample_until(batch, problem, run, least=4000, most=most, patience=200_000)


def quick_expectation(problem: Problem, t: float, found: list[tuple[float, Peak]]) -> Tally:
    """A rough, repeatable estimate by which to judge an approximation."""
    seeds, wide = _proposal_parts(problem, t, found)
    proposal = Mixture(scaled(seeds, 0.7) + scaled(wide, 0.3))
    states = proposal.draw(min(4000, 2**21 // max(problem.size, 1)), np.random.default_rng(0))
    tally = Tally()
    tally.add(_integrand(problem, t)(states) * proposal.weights(states))
    return tally
