"""Invertible maps of (N, size) points, to be chained from normal space to a posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.special import exprel

from tvreliab.numeric.arrays import Array, dot, log_sum_exp
from tvreliab.numeric.normal import LOG_ROOT_TAU, normal_score

REACH = 11.0  # standard deviations, out to which a map follows the exact density


class Layer(Protocol):
    def forward(self, x: Array) -> tuple[Array, Array]:
        """The images, and the log of the Jacobian."""

    def vector_jacobian_product(self, x: Array, gradient: Array, volume: bool) -> Array:
        """A gradient at the images as one in `x`; with `volume`, plus that of the log Jacobian."""


@dataclass(frozen=True)
class Chain:
    """`layers`, applied in order."""

    layers: tuple[Layer, ...] = ()

    def after(self, first: Layer) -> "Chain":
        return Chain((first, *self.layers))

    def forward(self, x: Array) -> tuple[Array, Array]:
        total = np.zeros(len(x))
        for layer in self.layers:
            x, log_volume = layer.forward(x)
            total = total + log_volume
        return x, total

    def vector_jacobian_product(self, x: Array, gradient: Array, volume: bool = False) -> Array:
        points = [x]
        for layer in self.layers[:-1]:
            points.append(layer.forward(points[-1])[0])
        for layer, point in zip(self.layers[::-1], points[::-1], strict=False):
            gradient = layer.vector_jacobian_product(point, gradient, volume)
        return gradient


@dataclass(frozen=True)
class Affine:
    """x -> mean + root @ x."""

    mean: Array
    root: Array

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    def forward(self, x: Array) -> tuple[Array, Array]:
        return self.mean + x @ self.root.T, np.full(len(x), self.log_volume)

    def vector_jacobian_product(self, x: Array, gradient: Array, volume: bool) -> Array:
        return np.asarray(gradient @ self.root)

    def inverse(self, y: Array) -> Array:
        return np.linalg.solve(self.root, (y - self.mean).T).T


def scores(x: Array, log_density: Array) -> tuple[Array, float]:
    """The normal score of each node of a density that is log-linear between them; its log mass."""
    high = np.maximum(log_density[1:], log_density[:-1])
    drop = np.nan_to_num(np.abs(np.diff(log_density)), nan=0.0, posinf=1.0)
    cells = high + np.log(exprel(-drop) * np.diff(x))
    total = float(log_sum_exp(cells))
    below = np.logaddexp.accumulate(np.append(-np.inf, cells - total))
    above = np.logaddexp.accumulate(np.append(-np.inf, cells[::-1] - total))[::-1]
    return normal_score(np.minimum(below, 0.0), np.minimum(above, 0.0)), total


class Warp:
    """The quantile of a tabulated density in one dimension. It is linear beyond `REACH`."""

    def __init__(self, x: Array, log_density: Array) -> None:
        z, total = scores(x, log_density)
        keep = np.flatnonzero((np.abs(z) <= REACH + 0.5) & np.isfinite(log_density))
        keep = keep[np.unique(np.floor(np.maximum.accumulate(z[keep]) * 1e8), True)[1]]
        self._z, self._x = z[keep], x[keep]
        slope = np.exp(
            np.minimum(total - log_density[keep] - LOG_ROOT_TAU - 0.5 * z[keep] ** 2, 50)
        )
        secant = np.diff(self._x) / np.diff(self._z)
        limit = 2.9 * np.minimum(np.append(secant, np.inf), np.append(np.inf, secant))
        self._spline = CubicHermiteSpline(self._z, self._x, np.minimum(slope, limit))

    def at(self, z: Array) -> tuple[Array, Array, Array]:
        """The quantile, and its first two derivatives."""
        inside = z.clip(self._z[0], self._z[-1])
        slope = self._spline(inside, 1)
        bend = self._spline(inside, 2) * (inside == z)
        return self._spline(inside) + slope * (z - inside), slope, bend

    def score(self, x: Array) -> Array:
        z = np.interp(x, self._x, self._z)
        value, slope, _ = self.at(z)
        return np.asarray(z + (x - value) / slope)

    def forward(self, x: Array) -> tuple[Array, Array]:
        value, slope, _ = self.at(x)
        return value, np.log(slope[:, 0])

    def vector_jacobian_product(self, x: Array, gradient: Array, volume: bool) -> Array:
        _, slope, bend = self.at(x)
        return np.asarray(gradient * slope + volume * bend / slope)


class Spine:
    """The exact marginal along `axis`, and a normal across it whose mean and spread follow it.

    `across` (size, size - 1) spans the rest. `means` and the lower triangular `roots` are given
    at the `nodes` of the axis.
    """

    def __init__(
        self, axis: Array, across: Array, warp: Warp, nodes: Array, means: Array, roots: Array
    ) -> None:
        self._axis, self._across, self._warp, self._ends = axis, across, warp, nodes[[0, -1]]
        scales = np.diagonal(roots, axis1=1, axis2=2)
        self._mean, self._log_scale = CubicSpline(nodes, means), CubicSpline(nodes, np.log(scales))
        self._shear = CubicSpline(nodes, roots / scales[:, :, None])

    def _at(self, along: Array, order: int = 0) -> Any:
        inside = along.clip(*self._ends)
        return (part(inside, order) for part in (self._mean, self._log_scale, self._shear))

    def forward(self, x: Array) -> tuple[Array, Array]:
        along, slope, _ = self._warp.at(x @ self._axis)
        mean, log_scale, shear = self._at(along)
        rest = mean + np.exp(log_scale) * dot(shear, (x @ self._across)[:, None])
        image = along[:, None] * self._axis + rest @ self._across.T
        return image, np.log(slope) + log_scale.sum(axis=1)

    def vector_jacobian_product(self, x: Array, gradient: Array, volume: bool) -> Array:
        along, slope, bend = self._warp.at(x @ self._axis)
        rest, by_rest = (x @ self._across)[:, None], gradient @ self._across
        (_, log_scale, shear), (d_mean, d_log_scale, d_shear) = self._at(along), self._at(along, 1)
        scale = np.exp(log_scale)
        drift = d_mean + scale * (d_log_scale * dot(shear, rest) + dot(d_shear, rest))
        moving = (along > self._ends[0]) & (along < self._ends[1])
        by_along = gradient @ self._axis
        by_along += moving * (dot(by_rest, drift) + volume * d_log_scale.sum(axis=1))
        by_along = by_along * slope + volume * bend / slope
        by_rest = np.einsum("ni,nij->nj", by_rest * scale, shear)
        return np.asarray(by_along[:, None] * self._axis + by_rest @ self._across.T)

    def inverse(self, y: Array) -> Array:
        mean, log_scale, shear = self._at(y @ self._axis)
        rest = np.linalg.solve(shear, ((y @ self._across - mean) / np.exp(log_scale))[..., None])
        along = self._warp.score(y @ self._axis)
        return np.asarray(along[:, None] * self._axis + rest[..., 0] @ self._across.T)
