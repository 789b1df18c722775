"""The moments of a Gaussian vector process and its derivative, in standardised form.

Throughout, arrays are (N, n, n), and `cross[i, j]` is Cov(X_i, dX_j / dt).
"""

import numpy as np

from tvreliab.numeric.arrays import Array


def _scaled(matrix: Array, left: Array, right: Array) -> Array:
    return matrix / left[:, :, None] / right[:, None, :]


def _spread(matrix: Array) -> Array:
    return np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2))) + 1e-300


def _definite(matrix: Array) -> Array:
    """(N,), whatever the units of the components."""
    unit = np.nan_to_num(_scaled(matrix, _spread(matrix), _spread(matrix)), nan=-1.0)
    return np.asarray(np.linalg.eigvalsh(unit)[:, 0] > 1e-10)


def fault(covariance: Array, change: Array, derivative: Array, cross: Array) -> str | None:
    """Why no process has these moments, if none has. `change` is d covariance / dt."""
    for name, matrix in (("covariance", covariance), ("derivative_covariance", derivative)):
        unit = _scaled(matrix, _spread(matrix), _spread(matrix))
        if not np.allclose(unit, unit.mT, 0, 1e-8):
            return f"{name} must be symmetric."
        if not _definite(matrix).all():
            return (
                f"{name} is not positive definite: some combination of the components would have "
                "a variance of zero or less. Check that each correlation lies between -1 and 1, "
                "and leave out a component that follows from the others."
            )
    scale = _spread(covariance)[:, :, None] * _spread(derivative)[:, None, :]
    if (np.abs(cross + cross.mT - change) > 1e-4 * (scale + scale.mT)).any():
        return (
            "cross_covariance plus its transpose must be the rate of change of covariance. With a "
            "constant covariance it is antisymmetric, and zero on the diagonal."
        )
    if not _definite(np.block([[covariance, cross], [cross.mT, derivative]])).all():
        return (
            "the joint covariance of the process and its derivative is not positive definite: "
            "cross_covariance, or the change of covariance in time, is too large for this "
            "derivative_covariance."
        )
    return None


def standardised(
    covariance: Array, change: Array, derivative: Array, cross: Array
) -> tuple[Array, Array]:
    """For X = mean + cholesky(covariance) U: given U, dU/dt has the mean W U and the covariance V.

    W is antisymmetric. Rows with no valid covariance give zeros.
    """
    valid = _definite(covariance)[:, None, None]
    inverse = np.linalg.inv(np.linalg.cholesky(np.where(valid, covariance, np.eye(cross.shape[1]))))
    pull, growth = inverse @ cross.mT @ inverse.mT, inverse @ change @ inverse.mT
    turn = np.tril(pull - growth, -1)
    variance = inverse @ derivative @ inverse.mT - pull @ pull.mT
    return np.nan_to_num(valid * (turn - turn.mT)), np.nan_to_num(valid * variance)


def matrix_root(matrix: Array) -> Array:
    """Of Hermitian matrices, without their negative part."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.conj().mT)
