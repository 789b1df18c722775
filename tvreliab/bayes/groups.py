"""Split the posterior into groups of columns of R that are independent of each other.

In the prior's normal space the columns are independent, so only the data can tie them together. The
data are of two kinds: terms of the log likelihood, and inequality evidence, which says that a
margin was positive. Two columns belong to one group if a term or an inequality depends on both.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from tvreliab.graph.functions_of_r import Functions
from tvreliab.numeric.arrays import Array

# Dependence is probed at a few random points, which lie from near the median to the prior's tails:
# a term may be flat in one part of the space.
_PROBE_SCALES = np.linspace(0.3, 2.5, 6)
_ROUNDING = 1e-12  # a relative change of a term that shows no dependence


@dataclass(frozen=True)
class Group:
    """Some columns of R, and the data that depend on them.

    The methods take points `u` (N, size) in the prior's normal space of these columns alone.

    Attributes
    ----------
    likelihood, margins
        The terms of the log likelihood, and the margins of the inequalities, of the whole model.
    r_size
        The number of columns of R in the whole model.
    columns
        (size,): the indices of the group's columns.
    terms, inequalities
        Masks of the entries of `likelihood` and of `margins` that belong to the group.
    indicators
        A mask of the inequalities that enter `log_likelihood` as a factor of zero or one. The
        others are left out of it, because a layer of the map is to satisfy them exactly.
    """

    likelihood: Functions
    margins: Functions
    r_size: int
    columns: Array
    terms: Array
    inequalities: Array
    indicators: Array

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def data_names(self) -> str:
        """The names of the group's data, quoted for a message."""
        names = []
        for functions, mask in ((self.likelihood, self.terms), (self.margins, self.inequalities)):
            names += [functions.table.names[i] for i in np.unique(functions.owner[mask])]
        return quoted(names)

    def with_indicators(self, inequalities: Array) -> "Group":
        """A copy in whose likelihood the masked `inequalities` count too."""
        return replace(self, indicators=self.indicators | inequalities)

    def _in_all_columns(self, u: Array) -> Array:
        """(N, r_size). The columns of other groups are zero, since they have no effect."""
        r = np.zeros((len(u), self.r_size))
        r[:, self.columns] = u
        return r

    def log_likelihood(self, u: Array) -> Array:
        """(N,). It is -inf where a term is not finite, or one of the `indicators` is violated."""
        r = self._in_all_columns(u)
        total = np.zeros(len(u))
        if self.terms.any():
            total = self.likelihood(r)[:, self.terms].sum(axis=1)
        if self.indicators.any():
            satisfied = (self.margins(r)[:, self.indicators] > 0).all(axis=1)
            total[~satisfied] = -np.inf
        return np.where(np.isfinite(total), total, -np.inf)

    def log_likelihood_gradient(self, u: Array) -> Array:
        """(N, size). An indicator is flat wherever it has a gradient, so it adds nothing."""
        if not self.terms.any():
            return np.zeros(u.shape)
        return self.likelihood.gradient(self._in_all_columns(u), self.terms, self.columns)

    def all_margins(self, u: Array) -> Array:
        """(N, inequalities of the whole model). NaN counts as violated, and becomes -inf."""
        margins = self.margins(self._in_all_columns(u))
        return np.where(np.isnan(margins), -np.inf, margins)

    def margin_gradient(self, u: Array, inequality: Array) -> Array:
        """(N, size): in row i, the gradient of the margin whose index is `inequality[i]`."""
        chosen = inequality[:, None] == np.arange(len(self.inequalities))
        return self.margins.gradient(self._in_all_columns(u), chosen, self.columns)


def quoted(names: list[str]) -> str:
    """The distinct names, each in quotes, with commas between them."""
    return ", ".join(repr(name) for name in dict.fromkeys(names))


def _dependence(functions: Functions, r_size: int) -> Array:
    """(entries, r_size): whether each entry of `functions` depends on each column of R.

    The graph tells this only for whole expressions. For the elements of an array, such as one
    measurement for each of many members, we reflect one column at a time and see which change.
    A link that this misses costs efficiency only, because the weights use the whole likelihood.
    """
    if not len(functions.owner):
        return np.zeros((0, r_size), dtype=bool)
    by_graph = np.array(functions.table.reach)[functions.owner]
    in_array = np.bincount(functions.owner)[functions.owner] > 1

    rng = np.random.default_rng(0)
    probes = rng.standard_normal((len(_PROBE_SCALES), r_size)) * _PROBE_SCALES[:, None]
    before = functions(probes)
    by_probing = np.zeros(by_graph.shape, dtype=bool)
    for column in np.flatnonzero(by_graph[in_array].any(axis=0)):
        reflected = probes.copy()
        reflected[:, column] = -reflected[:, column]
        change = np.abs(functions(reflected) - before)
        by_probing[:, column] = (change > _ROUNDING * np.abs(before)).any(axis=0)

    # If an entry never changed or was never finite, the probes have shown nothing about it.
    conclusive = in_array & by_probing.any(axis=1) & np.isfinite(before).any(axis=0)
    return np.where(conclusive[:, None], by_probing, by_graph)


def groups_of(likelihood: Functions, margins: Functions, r_size: int) -> list[Group]:
    """The connected components of the columns that the data link. Others keep their prior."""
    if not r_size:
        return []
    depends = np.vstack([_dependence(likelihood, r_size), _dependence(margins, r_size)])
    links = csr_array(depends.astype(float))
    _, labels = connected_components(links.T @ links, directed=False)
    groups = []
    for label in np.unique(labels[depends.any(axis=0)]):
        columns = np.flatnonzero(labels == label)
        entries = depends[:, columns].any(axis=1)
        terms, inequalities = np.split(entries, [len(likelihood.owner)])
        indicators = np.zeros_like(inequalities)
        groups.append(Group(likelihood, margins, r_size, columns, terms, inequalities, indicators))
    return groups
