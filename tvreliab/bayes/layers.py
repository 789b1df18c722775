"""Invertible maps of points (N, size), which are chained to carry normal space to a posterior.

This file has what all layers share, and the affine one. The others are in `quantile_map.py`,
`conditional_normal.py` and `inequalities.py`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from tvreliab.bayes.groups import Group
from tvreliab.numeric.arrays import Array, dot


class Image(NamedTuple):
    """The `points` T(x) (N, size), and `log_jacobian` (N,), which is log |det dT/dx|."""

    points: Array
    log_jacobian: Array


class Layer(Protocol):
    """An invertible map y = T(x)."""

    def forward(self, x: Array) -> Image: ...

    def vector_jacobian_product(self, x: Array, gradient: Array, with_log_jacobian: bool) -> Array:
        """(N, size): the gradient in x of f(T(x)), from the `gradient` of f at T(x).

        If `with_log_jacobian`, it is the gradient of f(T(x)) + log |det dT/dx|, as a log density
        needs.
        """


@dataclass(frozen=True)
class Chain:
    """The `layers`, applied in order. With none, it is the identity."""

    layers: tuple[Layer, ...] = ()

    def preceded_by(self, first: Layer) -> "Chain":
        return Chain((first, *self.layers))

    def forward(self, x: Array) -> Image:
        total = np.zeros(len(x))
        for layer in self.layers:
            x, log_jacobian = layer.forward(x)
            total = total + log_jacobian
        return Image(x, total)

    def vector_jacobian_product(
        self, x: Array, gradient: Array, with_log_jacobian: bool = False
    ) -> Array:
        """The chain rule, from the last layer back to the first."""
        inputs = [x]
        for layer in self.layers[:-1]:
            inputs.append(layer.forward(inputs[-1]).points)
        for layer, points in zip(reversed(self.layers), reversed(inputs), strict=False):
            gradient = layer.vector_jacobian_product(points, gradient, with_log_jacobian)
        return gradient


@dataclass(frozen=True)
class Affine:
    """x -> mean + root @ x, which makes a standard normal one with the covariance root @ root.T."""

    mean: Array
    root: Array

    @cached_property
    def log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.root).logabsdet)

    def forward(self, x: Array) -> Image:
        return Image(self.mean + x @ self.root.T, np.full(len(x), self.log_jacobian))

    def vector_jacobian_product(self, x: Array, gradient: Array, with_log_jacobian: bool) -> Array:
        return np.asarray(gradient @ self.root)  # the Jacobian is constant, so it adds nothing

    def inverse(self, y: Array) -> Array:
        return np.linalg.solve(self.root, (y - self.mean).T).T


@dataclass(frozen=True)
class Reparameterised:
    """A group's posterior as a density of x, where u = chain(x). It is not normalised.

    With the likelihood L, the density is p(x) = L(u) exp(-|u|^2 / 2) |det du/dx|. If the chain were
    a perfect map, p would be standard normal; so a further layer is fitted to what p still lacks.
    """

    group: Group
    chain: Chain

    def log_density(self, x: Array) -> Array:
        u, log_jacobian = self.chain.forward(x)
        total = self.group.log_likelihood(u) - 0.5 * dot(u, u) + log_jacobian
        return np.where(np.isfinite(total), total, -np.inf)

    def log_density_gradient(self, x: Array) -> Array:
        u = self.chain.forward(x).points
        gradient_in_u = self.group.log_likelihood_gradient(u) - u
        return self.chain.vector_jacobian_product(x, gradient_in_u, with_log_jacobian=True)

    def log_weight(self, x: Array) -> Array:
        """log(p(x) / phi(x)), up to a constant. For a perfect map it is the same everywhere."""
        return np.asarray(self.log_density(x) + 0.5 * dot(x, x))
