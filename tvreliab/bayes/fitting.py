"""Fit a map from normal space to one group's posterior."""

from typing import NamedTuple

import numpy as np

from tvreliab.bayes.groups import Group
from tvreliab.bayes.inequalities import inequalities_of
from tvreliab.bayes.layers import Affine, Chain
from tvreliab.bayes.particles import particles, root_of
from tvreliab.bayes.spines import Pulled, regression, spine_of, warp_of
from tvreliab.errors import ModelError
from tvreliab.numeric.arrays import Array, dot, unit

MAX_JOINT = 400  # values that the data tie together
_BENT = 64  # up to this many, a map may bend
_SPINES, _TRIED = 4, 3
_GOOD = 0.03  # a mean error of the log weights, out in the tails, that needs no mending


class Fit(NamedTuple):
    """`missed` is the share of the posterior that the map's own draws did not come near."""

    columns: Array
    chain: Chain
    missed: float = 0.0


def _normals(u: Array, gradients: Array) -> list[Affine]:
    """By moments; and by the score, which has no sampling noise where the density is normal."""
    moments = Affine(u.mean(axis=0), root_of(np.cov(u.T) + 1e-20 * np.eye(u.shape[1])))
    pull, stiffness = regression(moments.inverse(u), gradients @ moments.root)
    if not np.linalg.eigvalsh(stiffness)[0] > 0.01:
        return [moments, moments]
    covariance = moments.root @ np.linalg.inv(stiffness) @ moments.root
    mean = moments.mean + moments.root @ np.linalg.solve(stiffness, pull)
    return [moments, Affine(mean, root_of(covariance))]


def _normal(group: Group, u: Array) -> Affine:
    """Whichever of the two fits to half of the particles better predicts the other half."""
    gradients, half = group.score(u) - u, len(u) // 2
    losses = []
    for fit in _normals(u[:half], gradients[:half]):
        x = fit.inverse(u[half:])
        losses.append(0.5 * dot(x, x).mean() + fit.log_volume)
    return _normals(u, gradients)[int(losses[1] < losses[0] + 0.05)]


def _axes(target: Pulled, x: Array, used: set[int]) -> list[tuple[int, Array]]:
    """The variables along which the particles bend or fan out most; and the stiffest direction."""
    size, score = x.shape[1], target.score(x)
    axes = unit(target.chain.vector_jacobian_product(np.zeros((size, size)), np.eye(size)))[0]
    along = x @ axes.T
    bending = np.square((along**2 - 1).T @ x).sum(axis=1) + np.square(along.T @ x**2).sum(axis=1)
    chosen = [(j, axes[j]) for j in np.argsort(-bending) if j not in used][:_TRIED]
    values, vectors = np.linalg.eigh(np.nan_to_num(score.T @ score / len(x)))
    return chosen + [(size, vectors[:, -1])] * bool(values[-1] > 3 and size not in used)


def _errors(target: Pulled, x: Array, probes: Array) -> tuple[float, float]:
    """The divergence at the particles, up to a constant; the error of the log weights far out."""
    bulk = target.log_weight(x)
    bulk = bulk[np.isfinite(bulk)]
    tails = np.abs(target.log_weight(probes) - np.median(bulk))
    return float(bulk.mean()), float(np.minimum(tails, 4.0).mean())


def _bent(target: Pulled, x: Array, rng: np.random.Generator) -> tuple[Pulled, Array]:
    """Add the spine that helps most, for as long as one does. `x` are the particles."""
    used: set[int] = set()
    while len(used) < _SPINES and (axes := _axes(target, x, used)):
        noise = rng.standard_normal((200, x.shape[1]))
        ways = unit(rng.standard_normal((200, len(axes))) @ [axis for _, axis in axes])[0]
        probes = 3.5 * ways + noise - 0.5 * dot(noise, ways)[:, None] * ways
        bulk, tails = _errors(target, x, probes)
        trials = []
        for j, axis in axes if tails > _GOOD else []:
            if (spine := spine_of(target, axis, x, rng)) is not None:
                new, moved = Pulled(target.group, target.chain.after(spine)), spine.inverse(x)
                new_bulk, new_tails = _errors(new, moved, probes)
                if new_bulk < bulk + 0.03 and new_bulk + new_tails < bulk + 0.9 * tails:
                    trials.append((new_bulk + new_tails, j, new, moved))
                if trials and new_tails < _GOOD:
                    break
        if not trials:
            break
        _, j, target, x = min(trials, key=lambda trial: trial[0])
        used.add(j)
    return target, x


def _smooth(group: Group, rng: np.random.Generator) -> Fit:
    if not (group.terms.any() or group.soft.any()):
        return Fit(group.columns, Chain())
    u = particles(group, rng)
    affine = _normal(group, u)
    target, x = Pulled(group, Chain((affine,))), affine.inverse(u)
    if group.size <= _BENT:
        target, x = _bent(target, x, rng)
    reached = target.log_weight(rng.standard_normal((2000, group.size))).max()
    return Fit(group.columns, target.chain, float(np.mean(target.log_weight(x) > reached + 2)))


def fit(group: Group, rng: np.random.Generator) -> Fit:
    if group.size > MAX_JOINT:
        raise ModelError(
            f"The data {group.names} tie {group.size:,} random values together; the limit is "
            f"{MAX_JOINT}. Reduce a random field to its leading modes, or pool similar variables."
        )
    if group.size == 1:
        return Fit(
            group.columns, Chain((warp_of(Pulled(group.softened(group.inequalities), Chain())),))
        )
    while True:
        found = _smooth(group, rng)
        inequalities, left = inequalities_of(group, found.chain)
        if not left.any():
            return found._replace(chain=found.chain.after(inequalities)) if inequalities else found
        group = group.softened(left)
