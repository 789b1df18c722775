"""Split the likelihood into groups of columns that stay independent of each other."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from tvreliab.graph.likelihood import Functions
from tvreliab.numeric.arrays import Array

_PROBES = 6


@dataclass(frozen=True)
class Group:
    """Some `columns` of R, with the masks of their `terms` and `inequalities`.

    Its methods take those columns alone, (N, size). The walls in `soft` count in the likelihood;
    the others are left for a map to follow exactly.
    """

    likelihood: Functions
    margins: Functions
    r_size: int
    columns: Array
    terms: Array
    inequalities: Array
    soft: Array

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def names(self) -> str:
        own = [(self.likelihood, self.terms), (self.margins, self.inequalities)]
        names = (f.table.names[i] for f, mask in own for i in np.unique(f.owner[mask]))
        return ", ".join(map(repr, dict.fromkeys(names)))

    def softened(self, inequalities: Array) -> "Group":
        return replace(self, soft=self.soft | inequalities)

    def _whole(self, u: Array) -> Array:
        r = np.zeros((len(u), self.r_size))
        r[:, self.columns] = u
        return r

    def log_likelihood(self, u: Array) -> Array:
        r, total = self._whole(u), np.zeros(len(u))
        if self.terms.any():
            total = self.likelihood(r)[:, self.terms].sum(axis=1)
        if self.soft.any():
            total[~(self.margins(r)[:, self.soft] > 0).all(axis=1)] = -np.inf
        return np.where(np.isfinite(total), total, -np.inf)

    def score(self, u: Array) -> Array:
        """The gradient of `log_likelihood`."""
        if not self.terms.any():
            return np.zeros(u.shape)
        return self.likelihood.gradient(self._whole(u), self.terms, self.columns)

    def margin(self, u: Array) -> Array:
        """(N, every wall of the model). NaN is on the wrong side."""
        values = self.margins(self._whole(u))
        return np.where(np.isnan(values), -np.inf, values)

    def normal(self, u: Array, wall: Array) -> Array:
        """The gradient of one wall's margin for each row."""
        chosen = wall[:, None] == np.arange(len(self.inequalities))
        return self.margins.gradient(self._whole(u), chosen, self.columns)


def _reach(functions: Functions, r_size: int) -> Array:
    """(entries, r_size). The graph tells it for whole variables, and probing for their elements.

    A link that probing misses costs efficiency only: the weights use the whole likelihood.
    """
    if not len(functions.owner):
        return np.zeros((0, r_size), dtype=bool)
    reach = np.array(functions.table.reach)[functions.owner]
    vectors = np.bincount(functions.owner)[functions.owner] > 1
    rng, seen = np.random.default_rng(0), np.zeros(reach.shape, dtype=bool)
    base = rng.standard_normal((_PROBES, r_size)) * np.linspace(0.3, 2.5, _PROBES)[:, None]
    before = functions(base)
    for column in np.flatnonzero(reach[vectors].any(axis=0)):
        moved = base.copy()
        moved[:, column] = -moved[:, column]
        after = functions(moved)
        seen[:, column] = (np.abs(after - before) > 1e-12 * np.abs(before)).any(axis=0)
    probed = vectors & seen.any(axis=1) & np.isfinite(before).any(axis=0)
    return np.where(probed[:, None], seen, reach)


def groups_of(likelihood: Functions, margins: Functions, r_size: int) -> list[Group]:
    reach = np.vstack([_reach(likelihood, r_size), _reach(margins, r_size)])
    links = csr_array(reach.astype(float))
    labels = connected_components(links.T @ links, directed=False)[1] if r_size else np.zeros(0)
    groups = []
    for label in np.unique(labels[reach.any(axis=0)]):
        terms, inequalities = np.split(
            reach[:, labels == label].any(axis=1), [len(likelihood.owner)]
        )
        columns = np.flatnonzero(labels == label)
        groups.append(
            Group(likelihood, margins, r_size, columns, terms, inequalities, inequalities & False)
        )
    return groups
