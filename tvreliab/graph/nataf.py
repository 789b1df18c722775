"""The Gaussian copula that gives variables a stated Pearson correlation (the Nataf model).

Each variable is its quantile transform of a standard normal, X_i = T_i(U_i), and the U_i have the
correlations rho_ij. To find those, each T_i is expanded in the orthonormal Hermite polynomials,
with the coefficients a_ik. By Mehler's formula, the covariance is then a power series:

    cov(X_i, X_j) = the sum over k >= 1 of a_ik a_jk rho_ij^k.

It rises with rho_ij, so each pair needs one root of a polynomial, and no double integral.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import OutputStorageType
from scipy.special import factorial

from tvreliab.errors import ModelError
from tvreliab.graph.compat import DifferentiableOp, Tensor
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.roots import bracketed_roots

# The Gauss-Hermite rule has half as many nodes again as the series has terms, so that it resolves
# the highest of them. Its nodes reach |u| = 18, where the quantiles are still accurate.
_NODE_COUNT = 96
_HIGHEST_ORDER = 63

# A variable with a finite variance has a series that dies out. It is taken to have none if the
# orders above this one, the last quarter, hold more than this share of the sum of squares.
_TAIL_ORDER = 48
_MAX_TAIL_SHARE = 1e-3

_ROUNDING = 1e-9  # how far below zero an eigenvalue, or beyond its range a correlation, may round
_ENTRY_ROUNDING = 1e-12  # how far beyond one an entry of a computed correlation matrix may round
_BRACKET_MARGIN = 1e-15  # keeps a target strictly inside its range, so that the root is bracketed
_ROOT_TOLERANCE = 1e-14  # near a float's precision, as sensitivities take differences of the root

NODES, _WEIGHTS = hermite_e.hermegauss(_NODE_COUNT)

# (nodes, orders): T(NODES) @ this gives a_k = E[T(U) He_k(U)] / sqrt(k!), for k from 1 on.
_PROJECTION = (
    hermite_e.hermevander(NODES, _HIGHEST_ORDER)[:, 1:]
    * (_WEIGHTS / _WEIGHTS.sum())[:, None]
    / np.sqrt(factorial(np.arange(1, _HIGHEST_ORDER + 1)))
)


class CopulaRoot(DifferentiableOp):
    """The square root (n, n) of the copula's correlation matrix, for the variables `names`.

    Its inputs are Pearson's matrix (n, n), and each variable's quantiles at `NODES` (n, nodes).
    It is a node of the graph so that it follows `pm.set_data`. The root is the symmetric one,
    which makes importance factors independent of the order of the variables.
    """

    __props__ = ("names",)

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def make_node(self, *inputs: Variable) -> Apply:
        pearson, quantiles = inputs
        size = len(self.names)
        return Apply(self, [pearson, quantiles], [pearson.type.clone(shape=(size, size))()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: OutputStorageType) -> None:
        pearson, quantiles = inputs
        with np.errstate(all="ignore"):
            eigenvalues, vectors = np.linalg.eigh(_copula_matrix(self.names, pearson, quantiles))
        if eigenvalues[0] < -_ROUNDING:
            raise ModelError(
                f"No Gaussian copula gives {', '.join(self.names)} these correlations together "
                f"(its matrix would have the eigenvalue {eigenvalues[0]:.3g}). Weaken some of them."
            )
        outputs[0][0] = (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ vectors.T

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        """There is no exact derivative, so sensitivities take differences through this op."""
        return [grad_not_implemented(self, index, x) for index, x in enumerate(inputs)]


def _copula_matrix(names: tuple[str, ...], pearson: Array, quantiles: Array) -> Array:
    """(n, n): the correlations of the normals that give the variables those of `pearson`."""
    _check_matrix(names, pearson)
    coefficients, is_random = _hermite_coefficients(names, quantiles)
    # A constant has no correlation, and zero stays zero. The other pairs are solved together.
    i, j = np.nonzero(np.triu(pearson * np.outer(is_random, is_random), 1))
    target = pearson[i, j]
    series = np.vstack([np.zeros(len(i)), (coefficients[i] * coefficients[j]).T])  # (powers, pairs)
    lowest = (-1.0) ** np.arange(len(series)) @ series  # at rho = -1
    highest = series.sum(axis=0)  # at rho = 1
    unattainable = (target < lowest - _ROUNDING) | (target > highest + _ROUNDING)
    if unattainable.any():
        pair = np.argmax(unattainable)
        raise ModelError(
            f"The correlation {target[pair]:g} between {names[i[pair]]!r} and {names[j[pair]]!r} "
            f"is unattainable: with these marginals it must lie between {lowest[pair]:.4f} and "
            f"{highest[pair]:.4f}."
        )
    target = np.clip(target, lowest + _BRACKET_MARGIN, highest - _BRACKET_MARGIN)

    def excess(rho: Array, pairs: Array) -> Array:
        return polynomial.polyval(rho, series[:, pairs], tensor=False) - target[pairs]

    ones = np.ones(len(i))
    copula = np.eye(len(names))
    copula[i, j] = copula[j, i] = bracketed_roots(
        excess, -ones, ones, lowest - target, highest - target, atol=_ROOT_TOLERANCE
    )
    return copula


def _hermite_coefficients(names: tuple[str, ...], quantiles: Array) -> tuple[Array, Array]:
    """(n, orders): the a_ik of each variable, scaled to unit variance; and (n,): which vary."""
    # Taking the median away changes no a_k, and keeps a large mean from swamping their digits.
    coefficients = (quantiles - np.median(quantiles, axis=1, keepdims=True)) @ _PROJECTION
    variances = np.square(coefficients).sum(axis=1)
    tails = np.square(coefficients[:, _TAIL_ORDER:]).sum(axis=1)
    for name, variance, tail in zip(names, variances, tails, strict=True):
        if not (np.isfinite(variance) and tail <= _MAX_TAIL_SHARE * variance):
            raise ModelError(
                f"{name!r} has invalid parameters or no finite variance, so it has no Pearson "
                "correlation. Check its parameters, or give it a lighter tail."
            )
    is_random = variances > 0
    return coefficients / np.sqrt(np.where(is_random, variances, 1.0))[:, None], is_random


def _check_matrix(names: tuple[str, ...], matrix: Array) -> None:
    """Refuse what is no correlation matrix of these variables."""
    size = len(names)
    if matrix.shape != (size, size):
        fault = f"must be {size} by {size}, not of shape {matrix.shape}"
    elif not np.all(np.abs(matrix) <= 1 + _ENTRY_ROUNDING):
        fault = "must hold numbers between -1 and 1"
    elif not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        fault = "must be symmetric, with ones on its diagonal"
    elif np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        fault = "is not positive definite: its entries contradict each other"
    else:
        return
    raise ModelError(f"The correlation matrix of {', '.join(names)} {fault}.")
