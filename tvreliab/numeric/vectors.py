"""The moments of a Gaussian vector process X and its derivative X', in standardised form.

Throughout, arrays are (N, n, n), for N times and n components. `covariance` is Cov(X, X), `change`
is its rate of change, `derivative` is Cov(X', X'), and `cross[i, j]` is Cov(X_i, X'_j).
"""

import numpy as np

from tvreliab.numeric.arrays import TINY, Array

# These three apply to matrices scaled by the standard deviations, so that units do not matter.
_LEAST_EIGENVALUE = 1e-10  # a smaller one is a zero, with rounding
_ASYMMETRY = 1e-8  # more is not rounding
_MISMATCH_OF_CHANGE = 1e-4  # looser, since `change` may come from finite differences


def _standard_deviations(matrix: Array) -> Array:
    return np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2))) + TINY


def _correlation(matrix: Array) -> Array:
    std = _standard_deviations(matrix)
    return matrix / std[:, :, None] / std[:, None, :]


def _positive_definite(matrix: Array) -> Array:
    """(N,), whatever the units of the components. A matrix with NaN is not."""
    correlation = np.nan_to_num(_correlation(matrix), nan=-1.0)
    return np.asarray(np.linalg.eigvalsh(correlation)[:, 0] > _LEAST_EIGENVALUE)


def fault(covariance: Array, change: Array, derivative: Array, cross: Array) -> str | None:
    """Why no process has these moments, or None if one has."""
    for name, matrix in (("covariance", covariance), ("derivative_covariance", derivative)):
        correlation = _correlation(matrix)
        if not np.allclose(correlation, correlation.mT, rtol=0, atol=_ASYMMETRY):
            return f"{name} must be symmetric."
        if not _positive_definite(matrix).all():
            return (
                f"{name} is not positive definite: some combination of the components would have "
                "a variance of zero or less. Check that each correlation lies between -1 and 1, "
                "and leave out a component that follows from the others."
            )
    std = _standard_deviations(covariance)
    std_of_derivative = _standard_deviations(derivative)
    scale = std[:, :, None] * std_of_derivative[:, None, :]
    if (np.abs(cross + cross.mT - change) > _MISMATCH_OF_CHANGE * (scale + scale.mT)).any():
        return (
            "cross_covariance plus its transpose must be the rate of change of covariance. With a "
            "constant covariance it is antisymmetric, and zero on the diagonal."
        )
    if not _positive_definite(np.block([[covariance, cross], [cross.mT, derivative]])).all():
        return (
            "the joint covariance of the process and its derivative is not positive definite: "
            "cross_covariance, or the change of covariance in time, is too large for this "
            "derivative_covariance."
        )
    return None


def standardised(
    covariance: Array, change: Array, derivative: Array, cross: Array
) -> tuple[Array, Array]:
    """(W, V): given U, its derivative U' has the mean W U and the covariance V.

    Here X = mean + L U, with L the Cholesky factor of `covariance`. The regression of L^-1 X' on U
    is A = L^-1 cross^T L^-T. So W = A - L^-1 L', and V = L^-1 derivative L^-T - A A^T. W is
    antisymmetric, since U keeps a unit covariance. Below its diagonal, L^-1 L' equals
    L^-1 change L^-T, which gives W without L'. Rows with no valid covariance give zeros.
    """
    valid = _positive_definite(covariance)[:, None, None]
    inverse = np.linalg.inv(np.linalg.cholesky(np.where(valid, covariance, np.eye(cross.shape[1]))))
    regression = inverse @ cross.mT @ inverse.mT
    growth = inverse @ change @ inverse.mT
    below_diagonal = np.tril(regression - growth, -1)
    rotation = below_diagonal - below_diagonal.mT
    variance = inverse @ derivative @ inverse.mT - regression @ regression.mT
    return np.nan_to_num(valid * rotation), np.nan_to_num(valid * variance)


def matrix_root(matrix: Array) -> Array:
    """The square roots of Hermitian matrices, with negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.conj().mT)
