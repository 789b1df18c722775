"""Follow an exact density into its tails: along one dimension, or along one axis of several."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from tvreliab.bayes.groups import Group
from tvreliab.bayes.layers import REACH, Chain, Spine, Warp, scores
from tvreliab.bayes.particles import impossible
from tvreliab.numeric.arrays import Array, dot, log_sum_exp, norm, subdivided

_DEPTH = 0.5 * REACH**2
_NODES = 120  # the most on either side of a spine's centre


@dataclass(frozen=True)
class Pulled:
    """A group's posterior, seen through `chain`."""

    group: Group
    chain: Chain

    def log_density(self, x: Array) -> Array:
        u, log_volume = self.chain.forward(x)
        total = self.group.log_likelihood(u) - 0.5 * dot(u, u) + log_volume
        return np.where(np.isfinite(total), total, -np.inf)

    def log_weight(self, x: Array) -> Array:
        return np.asarray(self.log_density(x) + 0.5 * dot(x, x))

    def score(self, x: Array) -> Array:
        u = self.chain.forward(x)[0]
        return self.chain.vector_jacobian_product(x, self.group.score(u) - u, volume=True)


def warp_of(target: Pulled) -> Warp:
    """In one dimension a table resolves everything: narrow peaks, several modes, and walls."""
    for count in (2001, 200_001):
        x = np.sinh(np.linspace(-6, 6, count))
        log_p = target.log_density(x[:, None])
        if np.isfinite(log_p).any():
            break
    else:
        raise impossible(target.group.names)
    for _ in range(40):
        z, padded = scores(x, log_p)[0], np.pad(log_p, 1, constant_values=-np.inf)
        peak = np.isfinite(log_p) & (log_p >= padded[2:]) & (log_p >= padded[:-2])
        near = peak | (log_p > log_p.max() - _DEPTH - 10)
        steep = np.abs(np.diff(log_p)) > 0.5
        wide = np.diff(z.clip(-REACH, REACH)) > 0.04
        split = (wide | (steep & (near[1:] | near[:-1]))) & (np.diff(x) > 1e-12 * (1 + abs(x[1:])))
        if not split.any() or len(x) > count + 50_000:
            break
        new = (x[:-1][split, None] + np.diff(x)[split, None] * [0.25, 0.5, 0.75]).ravel()
        order = np.argsort(np.append(x, new))
        x, log_p = (
            np.append(x, new)[order],
            np.append(log_p, target.log_density(new[:, None]))[order],
        )
    return Warp(x, log_p)


def regression(z: Array, gradients: Array) -> tuple[Array, Array]:
    """(a, P) with gradients = a - P z at best: exact for a normal density, whatever z is."""
    solved = np.linalg.lstsq(np.column_stack([np.ones(len(z)), z]), gradients, rcond=None)[0]
    return solved[0], -0.5 * (solved[1:] + solved[1:].T)


def _moments(z: Array, log_weights: Array) -> tuple[Array, Array]:
    """The same from weighted points, as a somewhat wider normal."""
    weights = np.exp(log_weights - log_sum_exp(log_weights))
    centre, trust = weights @ z, 1 / (1 + z.shape[1] * weights @ weights)
    covariance = 1.5 * ((z - centre).T * weights) @ (z - centre)
    stiffness = np.linalg.inv(trust * covariance + (1 - trust) * np.eye(z.shape[1]))
    return stiffness @ centre, stiffness


Slice = Callable[[Array], tuple[Array, Array]]  # points -> the log density and its gradient


def _normal_fit(density: Slice, mean: Array, root: Array, z: Array) -> tuple[float, Array, Array]:
    """The log mass of a slice, and the normal that fits it, by Newton steps on its mean score."""
    log_mass = -np.inf
    for step in range(8):
        log_p, gradients = density(mean + z @ root.T)
        alive = np.isfinite(log_p)
        if alive.sum() < z.shape[1] + 4:
            break
        log_mass = float(log_sum_exp(log_p + 0.5 * dot(z, z)) + np.log(np.diag(root)).sum())
        pull, stiffness = regression(z[alive], gradients[alive] @ root)
        if alive.mean() < 0.9:  # the score knows nothing of a wall
            pull, stiffness = _moments(z, log_p + 0.5 * dot(z, z))
        values, vectors = np.linalg.eigh(stiffness)
        values = values.clip(0.3, 1e4)
        shift = vectors @ (pull @ vectors / values)
        share = 1.0 if step < 3 else 0.5
        mean = mean + root @ shift * share * min(
            1.0, (3 + len(mean)) / max(float(norm(shift)), 1e-300)
        )
        root = root @ np.linalg.cholesky((vectors * values**-share) @ vectors.T)
        if norm(shift) < 0.25 and np.abs(np.log(values)).max() < 0.2:
            break
    return log_mass, mean, root


def spine_of(target: Pulled, axis: Array, x: Array, rng: np.random.Generator) -> Spine | None:
    """March along `axis`, past the particles `x` and on until nothing is left, fitting slices."""
    across = np.linalg.qr(axis[:, None], mode="complete")[0][:, 1:]
    size = across.shape[1]
    z = rng.standard_normal((max(24, 2 * size + 4), size))
    z = np.vstack([z, -z])
    z = z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T

    def fit(along: float, mean: Array, root: Array) -> tuple[float, float, Array, Array]:
        def density(rest: Array) -> tuple[Array, Array]:
            points = along * axis + rest @ across.T
            return target.log_density(points), target.score(points) @ across

        return along, *_normal_fit(density, mean, root, z)

    marks = np.quantile(x @ axis, [0.005, 0.3, 0.7, 0.995], method="nearest")
    centre = max((fit(at, np.zeros(size), np.eye(size)) for at in marks), key=lambda n: n[1])
    if not np.isfinite(centre[1]):
        return None
    nodes, tails = [centre], []
    for way in (-1.0, 1.0):
        last, step, drift, top = centre, 0.6, np.zeros(size), centre[1]
        for _ in range(_NODES):
            ahead = way * (marks - last[0])
            step = min(step, ahead[ahead > 0.02].min(initial=np.inf) + 0.01)  # a mode may be there
            new = fit(last[0] + way * step, last[2] + drift * step, last[3])
            allowed = 0.4 + 0.8 * np.sqrt(2 * (top - last[1]))  # a step of 0.8 in the score
            change = abs(new[1] - last[1]) / allowed
            if not change < 2.5:
                step *= 0.4
                if step < 0.002:
                    break
                continue
            drift, last, top = (new[2] - last[2]) / step, new, max(top, new[1])
            step *= float(np.clip(1 / max(change, 1e-9), 0.6, 1.3))
            nodes.append(new)
            if last[1] < top - _DEPTH and step > ahead.max():
                break
        # A slice may have ended at a wall that others pass, so the tail always goes on.
        tails += [(last[0] + way * 0.15 * k, last[1] - k * k / 8 - k) for k in range(1, 22, 2)]
    if len(nodes) < 5:
        return None
    nodes.sort(key=lambda node: node[0])
    along, log_mass, means, roots = (np.array(column) for column in zip(*nodes, strict=True))
    coarse, log_p = np.array(sorted([*zip(along, log_mass, strict=True), *tails])).T
    fine = subdivided(coarse, 12)
    return Spine(
        axis, across, Warp(fine, Akima1DInterpolator(coarse, log_p)(fine)), along, means, roots
    )
