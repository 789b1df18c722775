"""Normal probabilities of unions and intersections of half-spaces, however small."""

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import between, both_exceed, quantile_between

Polyhedron = tuple[Array, Array]  # {u: normals @ u >= distances}, with unit normals
_COUNT = 2**13


def _lattice(size: int) -> Array:
    from scipy.stats import qmc

    return qmc.Sobol(size, rng=0).random(_COUNT).clip(1e-12, 1 - 1e-12)


def _sample(polyhedron: Polyhedron, shares: Array) -> tuple[Array, Array]:
    """Points of the polyhedron, and weights that average to its probability (Genz 1992)."""
    order = np.argsort(-polyhedron[1])
    normals, distances = polyhedron[0][order], polyhedron[1][order]
    basis, upper = np.linalg.qr(normals.T, mode="complete")
    rows = upper.T
    last = np.array([np.flatnonzero(np.abs(row) > 1e-7)[-1] for row in rows])
    z, weight = ndtri(shares), np.ones(len(shares))
    for k in np.unique(last):
        low, high = np.full(len(z), -np.inf), np.full(len(z), np.inf)
        for row, distance in zip(rows[last == k], distances[last == k], strict=True):
            bound = (distance - z[:, :k] @ row[:k]) / row[k]
            low, high = (
                (np.maximum(low, bound), high) if row[k] > 0 else (low, np.fmin(high, bound))
            )
        high = np.maximum(high, low)
        weight *= between(low, high)
        z[:, k] = quantile_between(low, high, shares[:, k])
    return z @ basis.T, weight


def union_shares(polyhedra: list[Polyhedron]) -> tuple[Array, Array]:
    """Each polyhedron's probability, and the fraction of it that counts towards their union.

    One or two half-spaces, or a single wedge, are exact. Otherwise an overlap is shared equally
    among those that cover it, by quasi-random integration to about 0.1%.
    """
    normals = np.vstack([own for own, _ in polyhedra])
    distances = np.concatenate([own for _, own in polyhedra])
    if len(normals) == 1:
        return ndtr(-distances), np.ones(1)
    if len(normals) == 2 and len(polyhedra) == 2:
        each = ndtr(-distances)
        both = both_exceed(distances[0], distances[1], normals[0] @ normals[1])
        return each, 1 - np.minimum(both / each.sum(), 0.5) * np.ones(2)
    normals = np.linalg.qr(normals.T)[1].T  # only their span matters
    starts = np.cumsum([0, *(len(own) for _, own in polyhedra)])
    shares = _lattice(normals.shape[1])
    each, fraction = np.zeros(len(polyhedra)), np.ones(len(polyhedra))
    shares = shares[: max(512, _COUNT >> (len(polyhedra) // 32))]
    for k in range(len(polyhedra)):
        own = slice(starts[k], starts[k + 1])
        u, weight = _sample((normals[own], distances[own]), shares)
        inside = np.logical_and.reduceat(u @ normals.T >= distances - 1e-9, starts[:-1], axis=1)
        each[k] = weight.mean()
        if each[k] > 0:
            fraction[k] = (weight / np.maximum(inside.sum(axis=1), 1)).mean() / each[k]
    return each, fraction
