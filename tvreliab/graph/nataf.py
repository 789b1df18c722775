"""The Gaussian copula that gives variables a stated Pearson correlation (the Nataf model)."""

from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from scipy.special import factorial

from tvreliab.errors import ModelError
from tvreliab.graph.compat import DifferentiableOp, Tensor
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.roots import bracketed_roots

NODES, _WEIGHTS = hermite_e.hermegauss(96)
_ORDERS = np.arange(1, 64)
_PROJECTION = (
    hermite_e.hermevander(NODES, _ORDERS[-1])[:, 1:]
    * (_WEIGHTS / _WEIGHTS.sum())[:, None]
    / np.sqrt(factorial(_ORDERS))
)


class CopulaRoot(DifferentiableOp):
    """(Pearson correlation, each marginal's quantiles at `NODES`) -> root of the copula's matrix.

    It is a node of the graph so that it follows `pm.set_data`. The root is the symmetric one,
    which makes importance factors independent of the order of the variables.
    """

    __props__ = ("names",)

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names

    def make_node(self, correlation: Tensor, quantiles: Tensor) -> Any:
        size = len(self.names)
        return Apply(self, [correlation, quantiles], [correlation.type.clone(shape=(size, size))()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            values, vectors = np.linalg.eigh(_copula(self.names, inputs[0], inputs[1]))
        if values[0] < -1e-9:
            raise ModelError(
                f"No Gaussian copula gives {', '.join(self.names)} these correlations together "
                f"(its matrix would have the eigenvalue {values[0]:.3g}). Weaken some of them."
            )
        outputs[0][0] = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]


def _copula(names: tuple[str, ...], pearson: Array, quantiles: Array) -> Array:
    """By Mehler's formula, Pearson's correlation is a power series in the copula's."""
    _check_matrix(names, pearson)
    series = (quantiles - np.median(quantiles, axis=1, keepdims=True)) @ _PROJECTION
    variance = np.square(series).sum(axis=1)
    for name, total, rest in zip(names, variance, np.square(series[:, 48:]).sum(1), strict=True):
        if not (np.isfinite(total) and rest <= 1e-3 * total):
            raise ModelError(
                f"{name!r} has invalid parameters or no finite variance, so it has no Pearson "
                "correlation. Check its parameters, or give it a lighter tail."
            )
    series /= np.sqrt(np.where(variance > 0, variance, 1.0))[:, None]
    i, j = np.nonzero(np.triu(pearson * np.outer(variance > 0, variance > 0), 1))
    terms = np.vstack([np.zeros(len(i)), (series[i] * series[j]).T])
    target = pearson[i, j]
    low, high = (-1.0) ** np.arange(len(terms)) @ terms, terms.sum(axis=0)
    for k in np.flatnonzero((target < low - 1e-9) | (target > high + 1e-9)):
        raise ModelError(
            f"The correlation {target[k]:g} between {names[i[k]]!r} and {names[j[k]]!r} is "
            f"unattainable: with these marginals it must lie between {low[k]:.4f} and "
            f"{high[k]:.4f}."
        )
    target, ends = np.clip(target, low + 1e-15, high - 1e-15), np.ones(len(i))

    def excess(rho: Array, rows: Array) -> Array:
        return polynomial.polyval(rho, terms[:, rows], tensor=False) - target[rows]

    copula = np.eye(len(names))
    root = bracketed_roots(excess, -ends, ends, low - target, high - target, atol=1e-14)
    copula[i, j] = copula[j, i] = root
    return copula


def _check_matrix(names: tuple[str, ...], matrix: Array) -> None:
    size = len(names)
    if matrix.shape != (size, size):
        fault = f"must be {size} by {size}, not of shape {matrix.shape}"
    elif not np.all(np.abs(matrix) <= 1 + 1e-12):
        fault = "must hold numbers between -1 and 1"
    elif not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        fault = "must be symmetric, with ones on its diagonal"
    elif np.linalg.eigvalsh(matrix)[0] < -1e-9:
        fault = "is not positive definite: its entries contradict each other"
    else:
        return
    raise ModelError(f"The correlation matrix of {', '.join(names)} {fault}.")
