"""Rough draws from a group's posterior, by sequential Monte Carlo with tempering.

The particles start from the prior, and pass through the densities phi(u) L(u)^b as the inverse
temperature b rises from 0 to 1. Each stage raises b, resamples the particles by the weights that
this gives them, and spreads the copies out again by Hamiltonian Monte Carlo. Unlike a single Markov
chain, this keeps separate modes.

The particles only have to show where the posterior lies, so that a map can be fitted to it. No
probability is computed from them.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.bayes.groups import Group
from tvreliab.bayes.normal_fits import symmetric_root
from tvreliab.errors import ConvergenceError, ModelError
from tvreliab.numeric.arrays import Array, dot

# The number of particles. More give a closer fit, but a long record makes each one costly.
_PARTICLE_LIMITS = (200, 600)
_WORK_OF_ONE_PASS = 1e6  # values computed for the likelihood of all the particles
_PARTICLES_PER_COLUMN = 8  # at least, so that half of them still give a covariance of full rank

# The first particles. If the data allow too few draws of the prior, we draw larger batches, and
# then widen the prior by these factors.
_PRIOR_WIDENINGS = (1.0, 1.0, 1.0, 1.0, 1.5, 2.0, 3.0, 5.0)
_RETRY_BATCH_FACTOR = 20
_LEAST_DISTINCT_SHARE = 0.25  # of the particles; the moves then spread the copies out

# Tempering
_MOST_STAGES = 300  # bounds the work on data that lie absurdly far out in the prior
_FINAL_STAGES = 3  # at b = 1, so that the copies from the last resampling drift apart
_RISE_FRACTIONS = 0.8 ** np.arange(400)  # of what is left of b: down to 1e-39, for vague priors

# Hamiltonian moves
_MOVES_PER_STAGE = 3  # at the target acceptance, 94% of the particles then move at least once
_TARGET_ACCEPTANCE = 0.6  # a higher one needs shorter steps, and a lower one wastes moves
_ADAPTATION_GAIN = 1.5  # a move in which all are rejected cuts the step to 0.4 of its length
_LONGEST_STEP = 1.5  # the leapfrog scheme is unstable beyond 2 on a standard normal
_LOG_STEP_SCATTER = 0.6  # steps differ between particles, so that some suit a narrow part
_LARGEST_COORDINATE = 1e3  # keeps a diverging trajectory finite until it is rejected
_COLLAPSED_VARIANCE = 1e-8  # lets particles move in a column in which they all coincide


class _Particles(NamedTuple):
    """Points `u` (N, size), with the log likelihood (N,) and its gradient (N, size) at them."""

    u: Array
    log_likelihood: Array
    gradient: Array

    def take(self, rows: Array) -> "_Particles":
        return _Particles(self.u[rows], self.log_likelihood[rows], self.gradient[rows])


def impossible_data(names: str) -> ModelError:
    return ModelError(
        f"The data {names} are impossible, or NaN, for all the values that the priors allow. "
        "Check their units and signs, and the range of each distribution."
    )


def resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """(count,) indices, by systematic resampling. They rise, so that copies are neighbours."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    levels = (np.arange(count) + rng.random()) * cumulative[-1] / count
    return np.searchsorted(cumulative, levels, "right")


def effective_sample_size(log_weights: Array) -> float:
    """(sum of w)^2 / (sum of w^2): about how many equally weighted samples are as good."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _particle_count(group: Group) -> int:
    affordable = _WORK_OF_ONE_PASS / max(group.likelihood.table.work, 1)
    return max(int(np.clip(affordable, *_PARTICLE_LIMITS)), _PARTICLES_PER_COLUMN * group.size)


def _possible_prior_draws(group: Group, count: int, rng: np.random.Generator) -> Array:
    """(count, size): draws of the prior at which the likelihood is not zero. They may repeat."""
    batches = []
    batch_size = count
    for widening in _PRIOR_WIDENINGS:
        u = widening * rng.standard_normal((batch_size, group.size))
        batches.append(u[np.isfinite(group.log_likelihood(u))])
        if sum(map(len, batches)) >= _LEAST_DISTINCT_SHARE * count:
            break
        batch_size = _RETRY_BATCH_FACTOR * count
    possible = np.concatenate(batches)
    if not len(possible):
        raise impossible_data(group.data_names)
    return possible[np.arange(count) * len(possible) // count]


def _next_rise(log_likelihood: Array, largest: float) -> float:
    """The largest rise of the inverse temperature that keeps half of the particles effective."""
    for rise in largest * _RISE_FRACTIONS:
        if effective_sample_size(rise * log_likelihood) > 0.5 * len(log_likelihood):
            break
    return float(rise)


def _preconditioner(u: Array) -> Array:
    """(size, size): the root of the particles' covariance, in whose units a move is made."""
    covariance = np.cov(u.T)
    if np.ptp(u, axis=0).min() == 0:
        covariance = covariance + _COLLAPSED_VARIANCE * np.eye(u.shape[1])
    return symmetric_root(covariance)


def _hamiltonian_move(
    group: Group,
    particles: _Particles,
    inverse_temperature: float,
    root: Array,
    step: float,
    rng: np.random.Generator,
) -> tuple[_Particles, float]:
    """One move of each particle that keeps phi(u) L(u)^b; and the share that was accepted.

    The energy is (|momentum|^2 + |u|^2) / 2 - b log L(u). A trajectory is followed by leapfrog
    steps of about `step`, in the units of `root`. Its end is accepted with the probability
    exp(-gain in energy).
    """
    u, log_likelihood, gradient = particles
    count = len(u)
    h = step * np.exp(_LOG_STEP_SCATTER * rng.standard_normal((count, 1)))
    momentum = rng.standard_normal(u.shape)
    old_energy = 0.5 * (dot(momentum, momentum) + dot(u, u)) - inverse_temperature * log_likelihood

    leapfrog_steps = 1 + int(group.size**0.5)
    for _ in range(leapfrog_steps):
        momentum = momentum + 0.5 * h * (inverse_temperature * gradient - u) @ root
        u = (u + h * momentum @ root).clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)
        gradient = group.log_likelihood_gradient(u)
        momentum = momentum + 0.5 * h * (inverse_temperature * gradient - u) @ root
    log_likelihood = group.log_likelihood(u)
    new_energy = 0.5 * (dot(momentum, momentum) + dot(u, u)) - inverse_temperature * log_likelihood

    accepted = new_energy - old_energy < rng.standard_exponential(count)
    moved = _Particles(
        np.where(accepted[:, None], u, particles.u),
        np.where(accepted, log_likelihood, particles.log_likelihood),
        np.where(accepted[:, None], gradient, particles.gradient),
    )
    return moved, float(accepted.mean())


def posterior_particles(group: Group, rng: np.random.Generator) -> Array:
    """(N, size): points in the prior's normal space that roughly follow the group's posterior."""
    count = _particle_count(group)
    u = _possible_prior_draws(group, count, rng)
    particles = _Particles(u, group.log_likelihood(u), group.log_likelihood_gradient(u))
    inverse_temperature = 0.0
    step = 1.0 / group.size**0.25  # at this power, the acceptance does not fall with the size
    final_stages = 0
    for _ in range(_MOST_STAGES):
        rise = 0.0
        if inverse_temperature < 1:
            rise = _next_rise(particles.log_likelihood, 1 - inverse_temperature)
        particles = particles.take(resampled(rise * particles.log_likelihood, count, rng))
        inverse_temperature = min(inverse_temperature + rise, 1.0)

        root = _preconditioner(particles.u)
        for _ in range(_MOVES_PER_STAGE):
            particles, acceptance = _hamiltonian_move(
                group, particles, inverse_temperature, root, step, rng
            )
            step = step * np.exp(_ADAPTATION_GAIN * (acceptance - _TARGET_ACCEPTANCE))
            step = min(step, _LONGEST_STEP)

        if inverse_temperature >= 1:
            final_stages += 1
        if final_stages == _FINAL_STAGES:
            return particles.u
    raise ConvergenceError(
        f"The posterior given {group.data_names} was not reached in {_MOST_STAGES} stages of "
        "tempering. The data may contradict the priors: check their units."
    )
