"""Fit a map u = T(x) that carries a standard normal x nearly to one group's posterior.

u is the prior's standard normal space. The map need not be exact, since every sample is weighted by
w(x), the posterior density of x over the standard normal one. A good map has nearly constant
weights, also in the tails, where failures lie.

A group of one column gets the quantile function of its tabulated density. For a larger group:

1. Sequential Monte Carlo gives particles, which are rough draws from the posterior.
2. A normal is fitted to them. That is an affine layer, and is exact for a linear Gaussian model.
3. While the weights are uneven in the tails, conditional normal layers are added. Each one follows
   the posterior along one axis on which it is skewed, curved or funnel-shaped.
4. A truncation layer makes every point satisfy the inequality evidence, which steps 1 to 3 ignore.
   An inequality that it cannot follow becomes a factor of zero or one in the likelihood, and the
   fit begins again.

Each new layer is fitted to the posterior as the earlier layers leave it, and so is applied to x
before them: T = affine(conditional normals(truncation(x))).
"""

from typing import NamedTuple

import numpy as np

from tvreliab.bayes.conditional_normal import fit_conditional_normal
from tvreliab.bayes.groups import Group
from tvreliab.bayes.inequalities import fit_truncation
from tvreliab.bayes.layers import Chain, Reparameterised
from tvreliab.bayes.normal_fits import normal_for_particles
from tvreliab.bayes.particles import posterior_particles
from tvreliab.bayes.quantile_map import fit_quantile_map
from tvreliab.errors import ModelError
from tvreliab.numeric.arrays import Array, dot, unit

# The work grows with the cube of a group's size, and the particles must outnumber its columns.
_MOST_COLUMNS = 400
# A conditional normal layer interpolates a (size, size) matrix for every point that it maps.
_MOST_COLUMNS_FOR_CURVING = 64
_MOST_CURVED_LAYERS = 4  # each one slows every later evaluation of the limit state
_AXES_TRIED = 3  # variables for each layer; a trial costs a whole fit of the layer
# The mean square of the log density's gradient is 1 in every direction for a standard normal. Well
# above that, the posterior has features that are much narrower than its overall spread.
_STIFF_INFORMATION = 3

# The weights are tested at points in the tails.
_TAIL_POINTS = 200  # enough for a mean, and cheap beside the fit of a layer
_TAIL_DISTANCE = 3.5  # from the origin: a usual reliability index
_LARGEST_LOG_ERROR = 4.0  # at one point, so that an impossible point does not decide the mean
_GOOD_TAIL_ERROR = 0.03  # weights that are right to about 3% need no further layer
_DIVERGENCE_ALLOWANCE = 0.03  # by which a layer may fit the particles worse, as they are noisy
_TAIL_ERROR_LEFT = 0.9  # a layer must remove a tenth of the tail error to be worth its cost

# A particle counts as missed if its log weight exceeds the largest among so many draws of the map
# by so much. The map then proposes its neighbourhood far too rarely, as with a second mode.
_COVERAGE_DRAWS = 2000
_MISSED_LOG_WEIGHT = 2


class GroupMap(NamedTuple):
    """The map `chain` of some `columns` of R.

    `missed` is the share of the posterior that the map's own draws did not come near.
    """

    columns: Array
    chain: Chain
    missed: float = 0.0


class _Stage(NamedTuple):
    """The posterior as a density of x under the map so far, and the particles (N, size) in x."""

    target: Reparameterised
    particles: Array


class _Axis(NamedTuple):
    """A unit `direction` in x. Its `label` is its variable's column, or size for the stiffest."""

    label: int
    direction: Array


class _Misfit(NamedTuple):
    """How far the log weights are from constant.

    `divergence` is their mean over the particles. Up to a constant, that is the Kullback-Leibler
    divergence of the map's density from the posterior. `tail_error` is their mean absolute
    difference, at points in the tails, from their median over the particles.
    """

    divergence: float
    tail_error: float

    @property
    def total(self) -> float:
        return self.divergence + self.tail_error

    def improves_on(self, old: "_Misfit") -> bool:
        bulk_is_kept = self.divergence < old.divergence + _DIVERGENCE_ALLOWANCE
        return bulk_is_kept and self.total < old.divergence + _TAIL_ERROR_LEFT * old.tail_error


class _Trial(NamedTuple):
    """The `stage` and its `misfit` after one more layer, along `axis`."""

    axis: _Axis
    stage: _Stage
    misfit: _Misfit


def _misfit(stage: _Stage, tail_points: Array) -> _Misfit:
    at_particles = stage.target.log_weight(stage.particles)
    at_particles = at_particles[np.isfinite(at_particles)]
    tail_errors = np.abs(stage.target.log_weight(tail_points) - np.median(at_particles))
    tail_errors = np.minimum(tail_errors, _LARGEST_LOG_ERROR)
    return _Misfit(float(at_particles.mean()), float(tail_errors.mean()))


def _candidate_axes(stage: _Stage, used: set[int]) -> list[_Axis]:
    """The axes along which a further layer is likeliest to help, except those that are `used`.

    The first are those of single variables: the directions in x in which each u_j grows fastest at
    the origin. They are ranked by third moments of the particles, which vanish for a normal. With
    a as the coordinate along the axis, E[(a^2 - 1) x_k] shows a ridge that curves, and E[a x_k^2]
    a spread that changes.

    The last is the stiffest direction, if it is stiff enough: the leading eigenvector of the mean
    of g g^T, where g is the gradient of the log density. It need not belong to any one variable.
    """
    target, x = stage
    size = x.shape[1]
    gradients = target.log_density_gradient(x)

    jacobian = target.chain.vector_jacobian_product(np.zeros((size, size)), np.eye(size))
    directions, _ = unit(jacobian)
    a = x @ directions.T
    curving = np.square((a**2 - 1).T @ x).sum(axis=1)
    spreading = np.square(a.T @ x**2).sum(axis=1)
    ranked = [j for j in np.argsort(-(curving + spreading)) if j not in used]
    axes = [_Axis(j, directions[j]) for j in ranked[:_AXES_TRIED]]

    information, eigenvectors = np.linalg.eigh(np.nan_to_num(gradients.T @ gradients / len(x)))
    if information[-1] > _STIFF_INFORMATION and size not in used:
        axes.append(_Axis(size, eigenvectors[:, -1]))
    return axes


def _tail_points(axes: list[_Axis], size: int, rng: np.random.Generator) -> Array:
    """(N, size): points in x where design points might lie, in random mixtures of the `axes`.

    Each has standard normal noise across its direction, and half of that along it.
    """
    noise = rng.standard_normal((_TAIL_POINTS, size))
    mixtures = rng.standard_normal((_TAIL_POINTS, len(axes)))
    directions, _ = unit(mixtures @ np.array([axis.direction for axis in axes]))
    noise_along = dot(noise, directions)[:, None]
    return np.asarray(_TAIL_DISTANCE * directions + noise - 0.5 * noise_along * directions)


def _best_next_layer(stage: _Stage, axes: list[_Axis], rng: np.random.Generator) -> _Trial | None:
    """Try a conditional normal layer along each axis. None means that none is needed, or helps."""
    target, particles = stage
    tail_points = _tail_points(axes, target.group.size, rng)
    present = _misfit(stage, tail_points)
    if not present.tail_error > _GOOD_TAIL_ERROR:
        return None
    helpful = []
    for axis in axes:
        layer = fit_conditional_normal(target, axis.direction, particles, rng)
        if layer is None:
            continue
        new_target = Reparameterised(target.group, target.chain.preceded_by(layer))
        new_stage = _Stage(new_target, layer.inverse(particles))
        misfit = _misfit(new_stage, tail_points)
        if misfit.improves_on(present):
            helpful.append(_Trial(axis, new_stage, misfit))
        if helpful and misfit.tail_error < _GOOD_TAIL_ERROR:
            break
    return min(helpful, key=lambda trial: trial.misfit.total, default=None)


def _with_curved_layers(stage: _Stage, rng: np.random.Generator) -> _Stage:
    """Add the conditional normal layer that helps most, for as long as one does."""
    used: set[int] = set()
    while len(used) < _MOST_CURVED_LAYERS:
        axes = _candidate_axes(stage, used)
        best = _best_next_layer(stage, axes, rng) if axes else None
        if best is None:
            break
        stage = best.stage
        used.add(best.axis.label)
    return stage


def _missed_share(stage: _Stage, rng: np.random.Generator) -> float:
    """The share of the particles whose weights are far above any that the map's draws reach."""
    target, particles = stage
    draws = rng.standard_normal((_COVERAGE_DRAWS, target.group.size))
    largest_drawn = target.log_weight(draws).max()
    return float(np.mean(target.log_weight(particles) > largest_drawn + _MISSED_LOG_WEIGHT))


def _fit_to_likelihood(group: Group, rng: np.random.Generator) -> GroupMap:
    """Steps 1 to 3: the map for the group's terms and indicators, without its other evidence."""
    if not (group.terms.any() or group.indicators.any()):
        return GroupMap(group.columns, Chain())
    u = posterior_particles(group, rng)
    affine = normal_for_particles(group, u)
    stage = _Stage(Reparameterised(group, Chain((affine,))), affine.inverse(u))
    if group.size <= _MOST_COLUMNS_FOR_CURVING:
        stage = _with_curved_layers(stage, rng)
    return GroupMap(group.columns, stage.target.chain, _missed_share(stage, rng))


def fit_map(group: Group, rng: np.random.Generator) -> GroupMap:
    """The map from standard normal space to the posterior of `group`."""
    if group.size > _MOST_COLUMNS:
        raise ModelError(
            f"The data {group.data_names} tie {group.size:,} random values together; the limit is "
            f"{_MOST_COLUMNS}. Reduce a random field to its leading modes, or pool similar "
            "variables."
        )
    if group.size == 1:
        posterior = Reparameterised(group.with_indicators(group.inequalities), Chain())
        return GroupMap(group.columns, Chain((fit_quantile_map(posterior),)))

    # Each pass but the last makes at least one more inequality an indicator, so the loop ends.
    while True:
        fitted = _fit_to_likelihood(group, rng)
        truncation, unfollowed = fit_truncation(group, fitted.chain)
        if not unfollowed.any():
            break
        group = group.with_indicators(unfollowed)
    if truncation is None:
        return fitted
    return fitted._replace(chain=fitted.chain.preceded_by(truncation))
