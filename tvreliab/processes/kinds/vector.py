"""A vector of smooth Gaussian processes, given by the moments of its value and its derivative.

Its columns of u are the standardised components: X = mean + cholesky(covariance) u. Given u, the
velocity du/dt has the mean W u and the covariance V, and those two matrices are its shape. They
fix its outcrossing rate. A history needs the whole correlation, which the moments leave open:
`_correlation` takes the one that generalises the Gaussian correlation of a scalar process.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.numeric.arrays import Array, chunks, norm, ratio
from tvreliab.numeric.vectors import fault, matrix_root, standardised
from tvreliab.processes.base import Declaration, Evaluated, Parameters, VelocityShape
from tvreliab.processes.filters import (
    USUAL_SPACING,
    Correlation,
    Filtered,
    Shapes,
    probe_states,
    random_shape_refusal,
    refusal,
)

_TIME_STEP = 1e-5  # in phase, for the covariance's rate of change by differences

# Histories blend filters whose shapes differ by at most `_ALIKE`, relative to the velocity. Each
# costs a transform of every history, so their number is limited. A last one is added at the end
# of the period unless the shape has stayed within `_UNCHANGED` since the one before.
_ALIKE = 0.06
_MOST_SHAPES = 40
_UNCHANGED = 2e-3
# The lattice must resolve the fastest direction and outlast the slowest, so the ratio of their
# squared velocities is limited.
_MOST_SPREAD = 1e5
# Of a direction's velocity given u, over the rate squared. Below this, it takes over three times as
# long to forget its state as the rate tells.
_LINGERING_VARIANCE = 0.1

# The quadrature over a normal z in `_correlation`: its reach, beyond which the density is below
# 1e-6 of its peak, and its nodes, which must resolve the fastest wave at the longest lag.
_Z_REACH = 5.5
_LEAST_NODES, _NODES_PER_SPEED_RATIO = 21, 14
_LONGEST_LAG = 6  # in the phase of the slowest direction: exp(-6^2 / 2) is 2e-8
_VALUES_AT_ONCE = 2**20  # to bound the memory


class _Moments(NamedTuple):
    """(N, n, n) each. `change` is d covariance / dt, and `cross[i, j]` is Cov(X_i, dX_j / dt)."""

    covariance: Array
    change: Array
    derivative: Array
    cross: Array


class VectorGaussian(Filtered):
    """Its further parameters are the covariance, the derivative covariance and the cross one.

    The last is NaN if the user left it out. The rate is only a typical one, which sets the phase.
    """

    title = "vector Gaussian process"

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        matrices = declared.further_parameters.items()
        return cls.title, {name.replace("_", " "): matrix for name, matrix in matrices}

    @classmethod
    def describe_distribution(cls, declared: Declaration) -> tuple[str, Parameters]:
        """The mean is the first term of the outermost sum in its value."""
        nodes = (variable.owner for variable in ancestors([declared.value]) if variable.owner)
        total = next(node for node in nodes if node.op == pt.add)
        return "MvNormal", {"mean": total.inputs[0]}

    def check_parameters(self, parameters: Evaluated, u: Array, t: Array) -> None:
        if reason := fault(*_moments(parameters, u, t)):
            raise ModelError(f"VectorGaussianProcess {self.name!r}: {reason}")

    def velocity_shape(self, parameters: Evaluated, u: Array, t: Array) -> VelocityShape:
        rows = slice(None if parameters.sources else 1)  # constant moments need one row only
        turn, variance = standardised(*_moments(parameters, u[rows], t[rows]))
        rate = parameters.declared_rate(u[rows], t[rows])[:, None, None]
        return VelocityShape(ratio(turn, rate), ratio(variance, rate**2))

    def lingers(self, parameters: Evaluated, u: Array, t: float) -> bool:
        """Some direction is slow, or swings in a narrow band: little of its velocity is random."""
        variance = self.velocity_shape(parameters, u[None], np.full(1, t)).variance
        return bool(np.linalg.eigvalsh(variance).min() < _LINGERING_VARIANCE)

    def shapes(self, parameters: Evaluated, times: Array) -> Shapes:
        """The shape at the variables' medians, at as few of the `times` as follow its change."""
        medians = np.zeros((len(times), parameters.size))
        turn, variance = shape = self.velocity_shape(parameters, medians, times)
        knots = _knots(shape)
        if len(knots) > _MOST_SHAPES:
            raise refusal(self.name, "the shape of its correlation changes too often")
        fastest_square = np.linalg.eigvalsh(variance + turn.mT @ turn).max()
        if not fastest_square < _MOST_SPREAD * np.linalg.eigvalsh(variance).min():
            raise refusal(self.name, "its components have very different time scales")
        probes = probe_states(parameters.size)
        probed = self.velocity_shape(parameters, probes, np.full(len(probes), times[0]))
        if _distance(probed, turn[0], variance[0]).max() > _ALIKE / 2:
            raise random_shape_refusal(self.name)
        correlations: list[Correlation] = [
            partial(_correlation, turn[k], variance[k]) for k in knots
        ]
        return Shapes(correlations, times[knots], USUAL_SPACING / np.sqrt(fastest_square))


def _moments(parameters: Evaluated, u: Array, t: Array) -> _Moments:
    """The declared matrices. A cross covariance that was left out is half the change."""
    covariance, derivative, cross = parameters.further(u, t)
    change = np.zeros(covariance.shape)
    if "t" in parameters.sources:
        step = ratio(np.full(1, _TIME_STEP), parameters.declared_rate(u, t), 1.0)
        later = parameters.further(u, t + step)[0]
        earlier = parameters.further(u, t - step)[0]
        # Before the start of service the covariance may be undefined.
        difference = np.where(np.isnan(earlier), 2 * (later - covariance), later - earlier)
        change = difference / (2 * step[:, None, None])
    return _Moments(covariance, change, derivative, np.where(np.isnan(cross), change / 2, cross))


def _correlation(turn: Array, variance: Array, lags: Array) -> Array:
    """(k, n, n) at `lags` (k,): E[exp(lag (W + i z sqrt(V)))] over a standard normal z.

    It has the declared moments at lag zero, and for one component it is exp(-lag^2 V / 2). For each
    z, the matrix exponential is a sum of waves: the eigenvectors of a Hermitian matrix, each
    turning at its eigenvalue.
    """
    root = matrix_root(variance)
    slowest, fastest = np.linalg.eigvalsh(root)[[0, -1]]
    nodes = int(_NODES_PER_SPEED_RATIO * fastest / slowest) + _LEAST_NODES
    z = np.linspace(-_Z_REACH, _Z_REACH, nodes)
    weights = np.exp(-0.5 * z * z) / np.exp(-0.5 * z * z).sum()
    frequencies, vectors = np.linalg.eigh(z[:, None, None] * root - 1j * turn)
    waves = np.einsum("z,zik,zjk->zkij", weights, vectors, vectors.conj()).reshape(-1, root.size)

    correlation = np.zeros((len(lags), root.size))
    near = np.flatnonzero(lags < _LONGEST_LAG / slowest)
    for rows in chunks(len(near), _VALUES_AT_ONCE // len(waves)):
        phases = np.outer(lags[near[rows]], frequencies)
        correlation[near[rows]] = (np.exp(1j * phases) @ waves).real
    return correlation.reshape(len(lags), *root.shape)


def _distance(shapes: VelocityShape, turn: Array, variance: Array) -> Array:
    """(N,): how far `shapes` are from one shape, relative to its velocity in each direction."""
    per_velocity = np.linalg.inv(matrix_root(variance + turn.T @ turn))
    change_of_root = matrix_root(shapes.variance) - matrix_root(variance)
    change = np.concatenate([shapes.turn - turn, change_of_root], axis=1)
    return np.asarray(np.linalg.norm(change @ per_velocity, 2, axis=(1, 2)))


def _knots(shapes: VelocityShape) -> list[int]:
    """Positions among `shapes`, which are in order of time, between which they change little."""
    turn, variance = shapes
    knots = [0]
    while len(knots) <= _MOST_SHAPES:
        k = knots[-1]
        distances = _distance(VelocityShape(turn[k:], variance[k:]), turn[k], variance[k])
        too_far = np.flatnonzero(distances > _ALIKE)
        if not len(too_far):
            change = norm(np.ravel(variance[-1] - variance[k])) + norm(np.ravel(turn[-1] - turn[k]))
            if change > _UNCHANGED:
                knots.append(len(turn) - 1)
            break
        knots.append(k + max(int(too_far[0]) - 1, 1))
    return knots
