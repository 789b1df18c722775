"""A design point on a kink, where several smooth pieces of the surface meet.

`solver.py` cannot converge there, because no single normal points at the origin. Gradient sampling
can: it linearises g at points all around the iterate, and goes to the nearest point beyond all
those planes. That costs dozens of gradients a step, so it only finishes descents that have stalled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import TINY, Array, dot, norm, unit

_MOST_ITERATIONS = 100  # halving the radius from its largest to its least takes 18
# Pairs of opposite samples in a step. More find a narrow piece sooner, at a gradient each.
_PAIRS_FOR_A_VARIABLE = 4
_MOST_PAIRS = 24

# The radius of the samples follows the length of the steps, within these limits.
_LARGEST_RADIUS = 0.3  # wide enough to see across the kink from where a descent stalls
_LEAST_RADIUS = 1e-6  # about the step of a finite difference, below which gradients blend
_FASTEST_SHRINKING = 0.25  # in one step, so that one short step does not lose sight of a piece
_RETREAT = 0.3  # the radius is multiplied by this where the planes leave no region beyond them all
_HOPELESS_RADIUS = 1e-9  # if they still leave none, there is none
_LONGEST_STEP = 2  # standard deviations, beyond which the planes say little
_RECOVERY = 1.5  # the damping eases more slowly than it sets in, so that a zigzag dies out

# Convergence needs a short step, from planes taken close by, at a point on the surface.
_STEP_TOLERANCE = 1e-4
_RADIUS_TOLERANCE = 2e-5
_GAP_TOLERANCE = 1e-6

_LEAST_RESIDUAL = 1e-5  # it is 1 / (1 + |u|^2), so less puts the point over 300 away
_ACTIVE_MULTIPLIER = 1e-9  # a smaller one is a zero, with rounding
_SAME_PIECE = 1 - 1e-6  # the cosine between normals that are within a tenth of a degree


class Corner(NamedTuple):
    """The point u = `multipliers` @ `alphas`, with a row of `alphas` for each smooth piece.

    Each piece's normal was taken at its row of `supports`.
    """

    u: Array
    alphas: Array
    multipliers: Array
    supports: Array


def _nearest_beyond(normals: Array, distances: Array) -> Array | None:
    """Multipliers of the shortest u with normals @ u >= distances, or None if there is no such u.

    This is least-distance programming by non-negative least squares (Lawson and Hanson 1974).
    """
    from scipy.optimize import nnls  # it is slow to import, and most analyses meet no kink

    target = np.zeros(normals.shape[1] + 1)
    target[-1] = 1.0
    try:
        weights, _ = nnls(np.vstack([normals.T, distances]), target)
    except RuntimeError:
        return None
    residual = 1 - weights @ distances
    return weights / residual if residual > _LEAST_RESIDUAL else None


def _next_radius(radius: float, step_length: float) -> float:
    """About half the step, changing by a bounded factor; less once the step is within it."""
    least = max(_FASTEST_SHRINKING * radius, _LEAST_RADIUS)
    most = min(_LARGEST_RADIUS, 2 * radius)
    radius = float(np.clip(0.5 * step_length, least, most))
    return max(0.5 * radius, _LEAST_RADIUS) if step_length < radius else radius


def corner_point(
    surface: Callable[[Array], tuple[Array, Array]],
    start: Array,
    rng: np.random.Generator,
    pointless: Callable[[Array], bool],
) -> Corner | None:
    """The nearest point of the failure region near `start`, by gradient sampling.

    `surface` gives g (N,) and its gradient (N, size), and g must be positive at the origin. The
    result is None unless the iteration converges on g = 0. It gives up at an iterate that is
    `pointless` to pursue.
    """
    u = start
    size = len(u)
    radius = _LARGEST_RADIUS
    pairs = min(_PAIRS_FOR_A_VARIABLE * size, _MOST_PAIRS)
    proven = np.zeros((0, size))  # the directions whose planes were active in the last step
    damping = 1.0
    previous_step = np.zeros(size)
    for _ in range(_MOST_ITERATIONS):
        around = unit(rng.standard_normal((pairs, size)))[0]
        points = u + radius * np.vstack([np.zeros(size), proven, around, -around])
        g, gradient = surface(points)
        alphas, gradient_norms = unit(-gradient)
        gaps = g / gradient_norms
        usable = np.isfinite(gaps)
        if not usable[0] or pointless(u):
            return None
        # On the kink itself the gradient may be a blend of the pieces', and would hide them.
        usable[0] = not usable[1:].any()
        points, alphas = points[usable], alphas[usable]
        multipliers = _nearest_beyond(alphas, dot(alphas, points) + gaps[usable])
        if multipliers is None:  # the samples straddle a thin failure region, or there is none
            radius *= _RETREAT
            if radius < _HOPELESS_RADIUS:
                return None
            continue

        active = multipliers > _ACTIVE_MULTIPLIER
        step = multipliers @ alphas - u
        length = float(norm(step))
        settled = length < _STEP_TOLERANCE and radius < _RADIUS_TOLERANCE
        if settled and abs(gaps[0]) < _GAP_TOLERANCE:
            return _by_piece(u, alphas[active], multipliers[active], points[active])

        proven = (points[active] - u) / radius
        turned_back = step @ previous_step < 0
        damping = 0.5 * damping if turned_back else min(1.0, _RECOVERY * damping)
        u = u + damping * min(1.0, _LONGEST_STEP / (length + TINY)) * step
        previous_step = step
        radius = _next_radius(radius, length)
    return None


def _by_piece(u: Array, alphas: Array, multipliers: Array, supports: Array) -> Corner:
    """The corner, with the samples of one smooth piece counted once."""
    piece = (alphas @ alphas.T > _SAME_PIECE).argmax(axis=1)
    first = np.unique(piece)
    return Corner(u, alphas[first], np.bincount(piece, multipliers)[first], supports[first])
