"""Variables with given marginals and Pearson correlations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.markers import STANDARD, Marginal
from tvreliab.graph.moments import MOMENT_FORMS
from tvreliab.graph.nataf import NODES, CopulaRoot
from tvreliab.graph.recognise import quantile_transform_of
from tvreliab.graph.special import as_float


def Correlated(names: Sequence[str], dists: Sequence[Any], correlation: Any) -> tuple[Tensor, ...]:
    """Correlated variables in the Nataf model; returns one variable for each name.

    `correlation` is Pearson's, between the variables themselves: a matrix, or one number for
    every pair. The Gaussian copula that reproduces it is found for you.

    >>> r, s = tv.Correlated(
    ...     ["r", "s"],
    ...     [tv.LogNormal.dist(mean=12, std=4), tv.Gumbel.dist(mean=3, std=1)],
    ...     correlation=0.6,
    ... )
    """
    names, dists = names if isinstance(names, str) else list(names), list(dists)
    if isinstance(names, str) or len(names) != len(dists) or len(set(names)) < len(names):
        raise ModelError("Correlated needs a list of different names, and one dist for each.")
    marginals = [_marginal(name, dist) for name, dist in zip(names, dists, strict=True)]
    owner = f"Correlated {', '.join(names)}"
    matrix = checks.parameter(owner, "correlation", _in_order(owner, correlation, names))
    if matrix.ndim == 0:
        matrix = pt.switch(np.eye(len(names), dtype=bool), 1.0, matrix)
    if matrix.ndim != 2:
        raise ModelError(f"{owner}: correlation must be a number or a square matrix.")
    table = pt.stack([_quantile(as_float(NODES), law, own) for law, own, _ in marginals])
    root = CopulaRoot(tuple(names))(matrix, table)
    checks.present_value(root)  # refuses an unattainable correlation here, where it was written
    normals = [pm.Normal(name + STANDARD) for name in names]
    scores = (root * pt.stack(normals)).sum(axis=1)
    return tuple(
        pm.Deterministic(name, Marginal.mark(_quantile(scores[i], law, own), normal, code, *own))
        for i, (name, normal, (law, own, code)) in enumerate(
            zip(names, normals, marginals, strict=True)
        )
    )


def _in_order(owner: str, correlation: Any, names: Sequence[str]) -> Any:
    """A labelled table, such as `DataFrame.corr()` gives, goes by its labels."""
    if not isinstance(correlation, pd.DataFrame):
        return correlation
    labels = set(correlation.index) & set(correlation.columns)
    if labels.issuperset(names):
        return correlation.loc[names, names].to_numpy(float)
    if labels & set(names):
        raise ModelError(f"{owner}: the labels of correlation lack {sorted(set(names) - labels)}.")
    return correlation.to_numpy(float)


def _quantile(u: Tensor, law: Any, parameters: list[Tensor]) -> Tensor:
    return pt.switch(law.valid(*parameters), law.quantile(u, *parameters), np.nan)


def _marginal(name: str, dist: Any) -> tuple[Any, list[Tensor], int]:
    """The law, copies of its parameters that are its alone, and its place in `MOMENT_FORMS`."""
    owner = checks.new_name(name, "Correlated")
    found = quantile_transform_of(checks.unnamed_distribution(owner, dist))
    if found is None or dist.ndim:
        raise ModelError(f"{owner}: each dist must be a scalar, continuous family with a CDF.")
    family = dist.owner.op.name
    code = list(MOMENT_FORMS).index(family) if family in MOMENT_FORMS else -1
    return found[0], [p.copy() for p in found[1]], code
