"""Draws from a group's posterior by tempering from the prior (sequential Monte Carlo).

They only have to show where the posterior lies, every mode of it. The moves are Hamiltonian.
"""

import numpy as np

from tvreliab.bayes.groups import Group
from tvreliab.errors import ConvergenceError, ModelError
from tvreliab.numeric.arrays import Array, dot

_STAGES, _MOVES = 300, 3


def impossible(names: str) -> ModelError:
    return ModelError(
        f"The data {names} are impossible, or NaN, for all the values that the priors allow. "
        "Check their units and signs, and the range of each distribution."
    )


def resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling. It keeps the order, so that copies are neighbours."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(total, (np.arange(count) + rng.random()) * total[-1] / count, "right")


def effective(log_weights: Array) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _possible(group: Group, count: int, rng: np.random.Generator) -> Array:
    """Draws from the prior that the data allow; from a wider prior if that is what it takes."""
    found: list[Array] = []
    for scale in (1.0,) * 4 + (1.5, 2.0, 3.0, 5.0):
        u = scale * rng.standard_normal((count * (1 + 19 * bool(found)), group.size))
        found.append(u[np.isfinite(group.log_likelihood(u))])
        if sum(map(len, found)) >= count / 4:
            break
    u = np.concatenate(found)
    if not len(u):
        raise impossible(group.names)
    return u[np.arange(count) * len(u) // count]


def _next_step(log_l: Array, most: float) -> float:
    """The rise in temperature that halves the effective number of particles."""
    steps = most * 0.8 ** np.arange(400)
    return next((s for s in steps if effective(s * log_l) > 0.5 * len(log_l)), steps[-1])


def root_of(covariance: Array) -> Array:
    """The symmetric root, under which each column keeps most of its identity."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 1e-14 * values[-1]))) @ vectors.T)


def particles(group: Group, rng: np.random.Generator) -> Array:
    size = group.size
    count = max(int(np.clip(1e6 / max(group.likelihood.table.work, 1), 200, 600)), 8 * size)
    u = _possible(group, count, rng)
    log_l, score = group.log_likelihood(u), group.score(u)
    heat, stride, leaps, settled = 0.0, 1.0 / size**0.25, 1 + int(size**0.5), 0
    for _ in range(_STAGES):
        step = _next_step(log_l, 1 - heat) if heat < 1 else 0.0
        rows = resampled(step * log_l, count, rng)
        u, log_l, score, heat = u[rows], log_l[rows], score[rows], min(heat + step + 1e-300, 1.0)
        root = root_of(np.cov(u.T) + 1e-8 * np.eye(size) * (np.ptp(u, axis=0).min() == 0))
        for _ in range(_MOVES):
            h = stride * np.exp(0.6 * rng.standard_normal((count, 1)))
            momentum = rng.standard_normal(u.shape)
            energy = 0.5 * (dot(momentum, momentum) + dot(u, u)) - heat * log_l
            new, new_score = u, score
            for _ in range(leaps):
                momentum = momentum + 0.5 * h * (heat * new_score - new) @ root
                new = (new + h * momentum @ root).clip(-1e3, 1e3)
                new_score = group.score(new)
                momentum = momentum + 0.5 * h * (heat * new_score - new) @ root
            new_log_l = group.log_likelihood(new)
            energy -= 0.5 * (dot(momentum, momentum) + dot(new, new)) - heat * new_log_l
            taken = energy > -rng.standard_exponential(count)
            u, score = (np.where(taken[:, None], *pair) for pair in ((new, u), (new_score, score)))
            log_l = np.where(taken, new_log_l, log_l)
            stride = min(stride * np.exp(1.5 * (taken.mean() - 0.6)), 1.5)
        settled += heat >= 1
        if settled > 2:
            return u
    raise ConvergenceError(
        f"The posterior given {group.names} was not reached in {_STAGES} stages of tempering. The "
        "data may contradict the priors: check their units."
    )
