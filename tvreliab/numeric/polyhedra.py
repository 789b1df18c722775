"""Normal probabilities of unions and intersections of half-spaces, however small."""

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import between, both_exceed, quantile_between

# (normals, distances) stands for {u: normals @ u >= distances}. The normals have unit length.
Polyhedron = tuple[Array, Array]

_POINTS = 2**13  # quasi-random points in each polyhedron, for an error of about 0.1%
# The work grows with the square of the number of polyhedra. So the points are halved for every so
# many of those, down to a floor.
_POLYHEDRA_FOR_A_HALVING = 32
_LEAST_POINTS = 512
_OPEN_END = 1e-12  # keeps a point off 0 and 1, whose normal quantiles are infinite
_ZERO_ENTRY = 1e-7  # a smaller entry of a unit normal is the rounding of a dependent plane
_ON_THE_PLANE = 1e-9  # a point that misses a plane by less, as by rounding, is inside


def _sobol_points(size: int) -> Array:
    from scipy.stats import qmc  # it is slow to import, and most analyses never need it

    return qmc.Sobol(size, rng=0).random(_POINTS).clip(_OPEN_END, 1 - _OPEN_END)


def _sample(polyhedron: Polyhedron, uniform: Array) -> tuple[Array, Array]:
    """Points of the polyhedron, and weights that average to its probability (Genz 1992).

    Space is turned so that each plane involves only one coordinate more than those before it, the
    most distant plane first. Each coordinate of a point is then a normal confined to the interval
    that the earlier ones leave, at the quantile `uniform` (N, size). The point's weight is the
    product of the probabilities of those intervals.
    """
    normals, distances = polyhedron
    order = np.argsort(-distances)
    normals, distances = normals[order], distances[order]
    basis, triangle = np.linalg.qr(normals.T, mode="complete")
    normals = triangle.T
    last_coordinate = np.array([np.flatnonzero(np.abs(row) > _ZERO_ENTRY)[-1] for row in normals])
    z = ndtri(uniform)
    weight = np.ones(len(uniform))
    for k in np.unique(last_coordinate):
        low, high = np.full(len(z), -np.inf), np.full(len(z), np.inf)
        bounding = last_coordinate == k
        for normal, distance in zip(normals[bounding], distances[bounding], strict=True):
            bound = (distance - z[:, :k] @ normal[:k]) / normal[k]
            if normal[k] > 0:
                low = np.maximum(low, bound)
            else:
                high = np.fmin(high, bound)
        high = np.maximum(high, low)
        weight *= between(low, high)
        z[:, k] = quantile_between(low, high, uniform[:, k])
    return z @ basis.T, weight


def union_shares(polyhedra: list[Polyhedron]) -> tuple[Array, Array]:
    """Each polyhedron's probability, and the fraction of it that counts towards their union.

    The union's probability is the scalar product of the two. For one or two half-spaces it is
    exact. Otherwise an overlap is shared equally among the polyhedra that cover it: the fraction is
    the mean of 1 / (how many cover the point), by quasi-random integration.
    """
    normals = np.vstack([polyhedron[0] for polyhedron in polyhedra])
    distances = np.concatenate([polyhedron[1] for polyhedron in polyhedra])
    if len(normals) == 1:
        return ndtr(-distances), np.ones(1)
    if len(normals) == 2 and len(polyhedra) == 2:
        probabilities = ndtr(-distances)
        overlap = both_exceed(distances[0], distances[1], normals[0] @ normals[1])
        return probabilities, 1 - np.minimum(overlap / probabilities.sum(), 0.5) * np.ones(2)

    normals = np.linalg.qr(normals.T)[1].T  # only their span matters
    first_planes = np.cumsum([0, *(len(polyhedron[1]) for polyhedron in polyhedra)])
    halvings = len(polyhedra) // _POLYHEDRA_FOR_A_HALVING
    uniform = _sobol_points(normals.shape[1])[: max(_LEAST_POINTS, _POINTS // 2**halvings)]
    probabilities = np.zeros(len(polyhedra))
    fractions = np.ones(len(polyhedra))
    for k in range(len(polyhedra)):
        planes = slice(first_planes[k], first_planes[k + 1])
        u, weight = _sample((normals[planes], distances[planes]), uniform)
        beyond_plane = u @ normals.T >= distances - _ON_THE_PLANE
        inside = np.logical_and.reduceat(beyond_plane, first_planes[:-1], axis=1)
        probabilities[k] = weight.mean()
        if probabilities[k] > 0:
            fractions[k] = (weight / np.maximum(inside.sum(axis=1), 1)).mean() / probabilities[k]
    return probabilities, fractions
