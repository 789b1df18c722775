"""Variables with given marginals and Pearson correlations, by the Nataf model.

The model gets an independent standard normal for each variable. The root of the copula's matrix
(see `graph/nataf.py`) correlates them, and each variable is its marginal's quantile of one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor, family_key
from tvreliab.graph.markers import STANDARD, Marginal
from tvreliab.graph.moments import family_code
from tvreliab.graph.nataf import NODES, CopulaRoot
from tvreliab.graph.quantile_transform import QuantileTransform
from tvreliab.graph.recognise import quantile_transform_of
from tvreliab.graph.special import as_float
from tvreliab.hints import Expression


class _Member(NamedTuple):
    """The marginal distribution of one variable of the group."""

    transform: QuantileTransform
    parameters: list[Tensor]
    family_code: int

    def quantile(self, u: Tensor) -> Tensor:
        """It is NaN if the parameters are invalid, as `pm.set_data` can make them."""
        valid = self.transform.valid(*self.parameters)
        return pt.switch(valid, self.transform.quantile(u, *self.parameters), np.nan)


def Correlated(
    names: Iterable[str], dists: Iterable[Tensor], correlation: Expression | pd.DataFrame
) -> tuple[Tensor, ...]:
    """Declare correlated variables with the given marginal distributions (the Nataf model).

    The Gaussian copula that reproduces the correlations is found for you. A correlation that these
    marginals cannot have is refused, with the range that they can.

    Parameters
    ----------
    names
        A list with a different name for each variable.
    dists
        The marginal distribution of each, without a name, as in `tv.Gumbel.dist(mean=3, std=1)`.
        Each must be a continuous scalar family with a CDF and a finite variance.
    correlation
        Pearson's correlation between the variables themselves: a matrix, or one number for every
        pair. It may be a `pm.Data`. A DataFrame whose labels are the names is read by its labels.

    Returns
    -------
    tuple of TensorVariable
        One variable of the model for each name.

    Examples
    --------
    The margin has the mean 6 and the variance 4 + 1 - 2 * 0.5 * 2 * 1 = 3, so beta is 6 / sqrt(3).

    >>> with pm.Model() as model:
    ...     r, s = tv.Correlated(
    ...         ["r", "s"],
    ...         [tv.Normal.dist(mean=10, std=2), tv.Normal.dist(mean=4, std=1)],
    ...         correlation=0.5,
    ...     )
    ...     g = tv.limit_state("g", r - s)
    >>> print(f"{tv.form(model).beta:.3f}")
    3.464
    """
    is_one_string = isinstance(names, str)
    names = list(names)
    dists = list(dists)
    if is_one_string or len(names) != len(dists) or len(set(names)) < len(names):
        raise ModelError("Correlated needs a list of different names, and one dist for each.")
    members = [_member(name, dist) for name, dist in zip(names, dists, strict=True)]
    pearson = _pearson_matrix(names, correlation)
    quantiles = pt.stack([member.quantile(as_float(NODES)) for member in members])
    root = CopulaRoot(tuple(names))(pearson, quantiles)
    # This refuses an unattainable correlation here, before anything is added to the model.
    checks.present_value(root)

    normals = [pm.Normal(name + STANDARD) for name in names]
    correlated_normals = (root * pt.stack(normals)).sum(axis=1)
    variables = []
    for index, (name, member) in enumerate(zip(names, members, strict=True)):
        value = member.quantile(correlated_normals[index])
        marked = Marginal.mark(value, normals[index], member.family_code, *member.parameters)
        variables.append(pm.Deterministic(name, marked))
    return tuple(variables)


def _member(name: str, dist: Tensor) -> _Member:
    """Its parameters are copies, so that a sensitivity can move them for this variable alone."""
    owner = checks.new_name(name, "Correlated")
    distribution = quantile_transform_of(checks.unnamed_distribution(owner, dist))
    if distribution is None or dist.ndim:
        raise ModelError(f"{owner}: each dist must be a scalar, continuous family with a CDF.")
    parameters = [parameter.copy() for parameter in distribution.parameters]
    return _Member(distribution.transform, parameters, family_code(family_key(dist)))


def _pearson_matrix(names: list[str], correlation: Expression | pd.DataFrame) -> Tensor:
    """The correlations as a matrix, in the order of `names`."""
    owner = f"Correlated {', '.join(names)}"
    if isinstance(correlation, pd.DataFrame):
        correlation = _in_order_of(names, correlation, owner).to_numpy(float)
    matrix = checks.parameter(owner, "correlation", correlation)
    if matrix.ndim == 0:
        matrix = pt.switch(np.eye(len(names), dtype=bool), 1.0, matrix)
    if matrix.ndim != 2:
        raise ModelError(f"{owner}: correlation must be a number or a square matrix.")
    return matrix


def _in_order_of(names: list[str], table: pd.DataFrame, owner: str) -> pd.DataFrame:
    """A table whose labels are the names goes by those. One with other labels goes by position."""
    labels = set(table.index) & set(table.columns)
    if labels.issuperset(names):
        return table.loc[names, names]
    if labels & set(names):
        raise ModelError(f"{owner}: the labels of correlation lack {sorted(set(names) - labels)}.")
    return table
