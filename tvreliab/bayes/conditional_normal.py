"""A layer for a density that is curved or funnel-shaped along one axis.

Split a point y into its coordinate a along the axis, and the rest b across it. The layer gives a
its marginal density, whatever shape that has, and takes b given a to be normal:

    p(a, b) = p(a) N(b; m(a), L(a) L(a)^T).

A mean m that moves with a follows a curved ridge. A root L that changes with a follows a funnel, as
when a is the log of a standard deviation that the other variables share.

To fit it, we step along the axis in both directions, far beyond where any posterior draw lies. At
each step a normal is fitted to the slice of the density across the axis. That gives m and L, and
the slice's integral gives p(a). Splines join the slices.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator, CubicSpline

from tvreliab.bayes.layers import Image, Reparameterised
from tvreliab.bayes.normal_fits import from_gradients, from_weighted_points
from tvreliab.bayes.quantile_map import LARGEST_LOG_DROP, QuantileMap
from tvreliab.numeric.arrays import Array, dot, log_sum_exp, norm, subdivided

# The target has been standardised already, so all lengths here are roughly standard deviations.

# Fitting one slice. A slice need not be fitted closely, because the weights correct for its error.
_LEAST_POINT_PAIRS = 24  # more would give a smoother marginal, and cost more evaluations
_EXTRA_POINTS = 4  # beyond one for each dimension, so that the regression is overdetermined
_LEAST_POSSIBLE_SHARE = 0.9  # of the points. With fewer, an edge of the support cuts the slice.
_MOST_NEWTON_STEPS = 8
_UNDAMPED_STEPS = 3  # later steps are halved, since a slice that is not normal makes them oscillate
_PRECISION_LIMITS = (0.3, 1e4)  # one step may widen the normal 1.8 times, or narrow it 100 times
_LONGEST_SHIFT = 3  # plus the dimension: how far one step may move the mean, in its own units
_CONVERGED_SHIFT = 0.25  # a move of the mean that is too small to need a further step
_CONVERGED_LOG_PRECISION = 0.2  # the same for the spread: 10% of a standard deviation

# Stepping along the axis
_LANDMARK_LEVELS = (0.005, 0.3, 0.7, 0.995)  # quantiles of the draws; outer ones find a small mode
_LANDMARK_OVERSHOOT = 0.01  # a step ends just past a landmark, so that this is then behind it
_LANDMARK_REACHED = 0.02  # a landmark that is nearer than this needs no slice of its own
_MOST_STEPS = 120  # in each direction, which bounds the work on a very heavy tail
_FIRST_STEP = 0.6  # a little under `_SCORE_STEP`, which suits a marginal that is standard normal
# A step should advance the normal score z of the marginal by about `_SCORE_STEP`. That changes a
# normal's log density by 0.8 z + 0.32, and `_CHANGE_AT_PEAK` is the second term rounded up.
_SCORE_STEP = 0.8
_CHANGE_AT_PEAK = 0.4
_LARGEST_CHANGE = 2.5  # times the intended one. A step that changes the density more is rejected,
_RETRY_FACTOR = 0.4  # and tried again shorter by the inverse of that.
_SHORTEST_STEP = 0.002  # if even this is rejected, the density ends or jumps there
_STEP_FACTOR_LIMITS = (0.6, 1.3)  # neighbouring steps stay alike, or the splines would overshoot
_NO_CHANGE = 1e-9  # prevents a division by zero
_LEAST_SLICES = 5  # fewer do not show a shape that cubic splines could follow

# The marginal is continued past each last slice by a parabola in its log, at these distances. It
# falls by 76, which is more than `LARGEST_LOG_DROP`, within about 3 standard deviations.
_TAIL_NODES = np.arange(1, 22, 2)
_TAIL_DISTANCES = 0.15 * _TAIL_NODES
_TAIL_CURVATURE = 1 / 8
_CELLS_BETWEEN_SLICES = 12  # `QuantileMap` takes the log density to be linear within a cell


class _Slice(NamedTuple):
    """The density across the axis at `position`: its integral, and the normal that fits it.

    `mean` is (size - 1,), and `root` is the lower triangular root of the covariance.
    """

    position: float
    log_mass: float
    mean: Array
    root: Array


class _Conditional(NamedTuple):
    """m and L at N positions, or their derivatives, with L = diag(exp(log_scale)) @ shear.

    `mean` and `log_scale` are (N, size - 1). `shear` is (N, size - 1, size - 1), and is lower
    triangular with a unit diagonal. In this form an interpolated L is always invertible.
    """

    mean: Array
    log_scale: Array
    shear: Array


class ConditionalNormalMap:
    """The layer (z, w) -> (a, b), with a = marginal(z) and b = m(a) + L(a) w.

    z and a are coordinates along the unit vector `axis` (size,). w and b are coordinates in the
    orthonormal basis `across` (size, size - 1). The Jacobian is triangular, so its determinant is
    da/dz times that of L. Beyond the outermost of the `slices`, m and L stay constant.
    """

    def __init__(
        self, axis: Array, across: Array, marginal: QuantileMap, slices: list[_Slice]
    ) -> None:
        self._axis = axis
        self._across = across
        self._marginal = marginal
        positions = np.array([fitted.position for fitted in slices])
        means = np.array([fitted.mean for fitted in slices])
        roots = np.array([fitted.root for fitted in slices])
        scales = np.diagonal(roots, axis1=1, axis2=2)
        self._first, self._last = positions[0], positions[-1]
        self._mean = CubicSpline(positions, means)
        self._log_scale = CubicSpline(positions, np.log(scales))
        self._shear = CubicSpline(positions, roots / scales[:, :, None])

    def _conditional(self, a: Array, derivative: int = 0) -> _Conditional:
        inside = a.clip(self._first, self._last)
        return _Conditional(
            self._mean(inside, derivative),
            self._log_scale(inside, derivative),
            self._shear(inside, derivative),
        )

    def _joined(self, along: Array, across: Array) -> Array:
        """(N, size), from the coordinates along the axis (N,) and across it (N, size - 1)."""
        return np.asarray(along[:, None] * self._axis + across @ self._across.T)

    def forward(self, x: Array) -> Image:
        a, da_dz, _ = self._marginal.at(x @ self._axis)
        w = x @ self._across
        mean, log_scale, shear = self._conditional(a)
        b = mean + np.exp(log_scale) * dot(shear, w[:, None])
        return Image(self._joined(a, b), np.log(da_dz) + log_scale.sum(axis=1))

    def vector_jacobian_product(self, x: Array, gradient: Array, with_log_jacobian: bool) -> Array:
        """With f_a and f_b from `gradient`: f_z = (f_a + f_b db/da) da/dz, and f_w = f_b L."""
        a, da_dz, d2a_dz2 = self._marginal.at(x @ self._axis)
        w = (x @ self._across)[:, None]
        _, log_scale, shear = self._conditional(a)
        d_mean, d_log_scale, d_shear = self._conditional(a, derivative=1)
        scale = np.exp(log_scale)
        db_da = d_mean + scale * (d_log_scale * dot(shear, w) + dot(d_shear, w))

        f_b = gradient @ self._across
        through_conditional = dot(f_b, db_da)
        if with_log_jacobian:
            through_conditional = through_conditional + d_log_scale.sum(axis=1)
        between_slices = (a > self._first) & (a < self._last)
        f_a = gradient @ self._axis + np.where(between_slices, through_conditional, 0.0)

        f_z = f_a * da_dz
        if with_log_jacobian:
            f_z = f_z + d2a_dz2 / da_dz
        f_w = np.einsum("ni,nij->nj", f_b * scale, shear)
        return self._joined(f_z, f_w)

    def inverse(self, y: Array) -> Array:
        a = y @ self._axis
        mean, log_scale, shear = self._conditional(a)
        sheared = (y @ self._across - mean) / np.exp(log_scale)
        w = np.linalg.solve(shear, sheared[..., None])[..., 0]
        return self._joined(self._marginal.inverse(a), w)


def _balanced_normals(size: int, rng: np.random.Generator) -> Array:
    """(N, size): normal points whose mean is exactly zero, and whose covariance is the identity."""
    pairs = max(_LEAST_POINT_PAIRS, 2 * size + _EXTRA_POINTS)
    w = rng.standard_normal((pairs, size))
    w = np.vstack([w, -w])
    return np.asarray(w @ np.linalg.inv(np.linalg.cholesky(w.T @ w / len(w))).T)


class _SliceFitter:
    """It fits normals to the slices of `target` across `axis`.

    Every slice uses the same standard normal points, so that the sampling errors of neighbouring
    slices are alike, and the splines through them are smooth.
    """

    def __init__(self, target: Reparameterised, axis: Array, rng: np.random.Generator) -> None:
        self._target = target
        self._axis = axis
        self.across = np.linalg.qr(axis[:, None], mode="complete").Q[:, 1:]
        self.size = self.across.shape[1]
        self._w = _balanced_normals(self.size, rng)

    def fit(self, position: float, mean: Array, root: Array) -> _Slice:
        """The slice at `position`, by Newton steps from the guess `mean` and `root`.

        Each step evaluates the density at b = mean + root @ w, fits a normal in w to it, and moves
        the guess there. The same points give the slice's integral by importance sampling, up to a
        factor that all slices share. Its log is -inf if the slice is all but impossible.
        """
        w = self._w
        log_mass = -np.inf
        for step in range(_MOST_NEWTON_STEPS):
            points = position * self._axis + (mean + w @ root.T) @ self.across.T
            log_density = self._target.log_density(points)
            gradients = self._target.log_density_gradient(points) @ self.across
            possible = np.isfinite(log_density)
            if possible.sum() < self.size + _EXTRA_POINTS:
                break
            log_weights = log_density + 0.5 * dot(w, w)
            log_mass = float(log_sum_exp(log_weights) + np.log(np.diag(root)).sum())

            if possible.mean() < _LEAST_POSSIBLE_SHARE:  # gradients do not show an edge
                normal = from_weighted_points(w, log_weights)
            else:
                normal = from_gradients(w[possible], gradients[possible] @ root)
            precisions, axes = np.linalg.eigh(normal.precision)
            precisions = precisions.clip(*_PRECISION_LIMITS)
            shift = axes @ (normal.linear @ axes / precisions)  # the fitted mean, in w

            length = max(float(norm(shift)), np.finfo(float).tiny)
            shortening = min(1.0, (_LONGEST_SHIFT + self.size) / length)
            damping = 1.0 if step < _UNDAMPED_STEPS else 0.5
            mean = mean + root @ shift * damping * shortening
            root = root @ np.linalg.cholesky((axes * precisions**-damping) @ axes.T)
            spread_settled = np.abs(np.log(precisions)).max() < _CONVERGED_LOG_PRECISION
            if length < _CONVERGED_SHIFT and spread_settled:
                break
        return _Slice(position, log_mass, mean, root)


def _slices_from(
    centre: _Slice, direction: float, landmarks: Array, fitter: _SliceFitter
) -> list[_Slice]:
    """The slices beyond `centre`, in the `direction` 1 or -1, until the density is negligible.

    The step adapts so that the marginal changes by a moderate amount from one slice to the next.
    No step jumps over one of the `landmarks`, because a mode may lie there.
    """
    slices = []
    last = centre
    highest = centre.log_mass
    step = _FIRST_STEP
    drift = np.zeros(fitter.size)  # of the mean in a unit step, from which the next one is guessed
    for _ in range(_MOST_STEPS):
        to_landmarks = direction * (landmarks - last.position)
        to_next_landmark = to_landmarks[to_landmarks > _LANDMARK_REACHED].min(initial=np.inf)
        step = min(step, to_next_landmark + _LANDMARK_OVERSHOOT)
        new = fitter.fit(last.position + direction * step, last.mean + drift * step, last.root)

        normal_score = np.sqrt(2 * (highest - last.log_mass))  # if the marginal were normal
        intended_change = _CHANGE_AT_PEAK + _SCORE_STEP * normal_score
        change = abs(new.log_mass - last.log_mass) / intended_change
        if not change < _LARGEST_CHANGE:  # NaN is rejected too
            step *= _RETRY_FACTOR
            if step < _SHORTEST_STEP:
                break
            continue

        slices.append(new)
        drift = (new.mean - last.mean) / step
        highest = max(highest, new.log_mass)
        last = new
        step *= float(np.clip(1 / max(change, _NO_CHANGE), *_STEP_FACTOR_LIMITS))
        negligible = last.log_mass < highest - LARGEST_LOG_DROP
        if negligible and step > to_landmarks.max():
            break
    return slices


def _marginal_of(slices: list[_Slice]) -> QuantileMap:
    """The map to the marginal that the `slices`, in rising order, give along the axis.

    The stepping may have stopped at an edge of the support that other parts of a slice get past.
    So the marginal always goes on beyond the last slice, and the map excludes no region.
    """
    nodes = [(fitted.position, fitted.log_mass) for fitted in slices]
    for end, direction in ((slices[0], -1.0), (slices[-1], 1.0)):
        tail_positions = end.position + direction * _TAIL_DISTANCES
        tail_log_masses = end.log_mass - _TAIL_CURVATURE * _TAIL_NODES**2 - _TAIL_NODES
        nodes += zip(tail_positions, tail_log_masses, strict=True)
    positions, log_masses = np.array(sorted(nodes)).T
    fine = subdivided(positions, _CELLS_BETWEEN_SLICES)
    # Akima's interpolation is local, so the kink at the start of a tail does not make it ring.
    return QuantileMap(fine, Akima1DInterpolator(positions, log_masses)(fine))


def fit_conditional_normal(
    target: Reparameterised, axis: Array, draws: Array, rng: np.random.Generator
) -> ConditionalNormalMap | None:
    """The layer that follows `target` along `axis`; or None, if too few slices can be fitted.

    `draws` (N, size) are from the target. They only show where on the axis to begin, and which
    places must not be missed.
    """
    fitter = _SliceFitter(target, axis, rng)
    landmarks = np.quantile(draws @ axis, _LANDMARK_LEVELS, method="nearest")
    starts = [fitter.fit(at, np.zeros(fitter.size), np.eye(fitter.size)) for at in landmarks]
    centre = max(starts, key=lambda fitted: fitted.log_mass)
    if not np.isfinite(centre.log_mass):
        return None
    below = _slices_from(centre, -1.0, landmarks, fitter)
    above = _slices_from(centre, 1.0, landmarks, fitter)
    slices = [*reversed(below), centre, *above]
    if len(slices) < _LEAST_SLICES:
        return None
    return ConditionalNormalMap(axis, fitter.across, _marginal_of(slices), slices)
