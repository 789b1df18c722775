"""The posterior over R as a problem's `Update`: its map, its exact weight, and draws from it.

The methods sample a standard normal r, which the map carries to u = T(r) in the prior's normal
space. With the likelihood L, which is zero where any inequality evidence is violated, the weight

    w(r) = L(u) phi(u) |det dT/dr| / (Z phi(r))

makes those samples follow the exact posterior. The constant Z is the probability of the data. It
is estimated as the mean of the other factors over a sample, so it adds an error to every result.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvreliab.bayes.fitting import GroupMap, fit_map
from tvreliab.bayes.groups import groups_of, quoted
from tvreliab.bayes.layers import Affine, Chain, Image
from tvreliab.bayes.particles import effective_sample_size, impossible_data, resampled
from tvreliab.graph.functions_of_r import Functions
from tvreliab.numeric.arrays import Array, chunks, dot, log_sum_exp

# The draws that a result shows are laid out as `pm.sample` usually gives them.
CHAINS = 4
DRAWS = 1000

# A map is not trusted if it misses more than this share of a group's posterior, which is as much
# as the default `rtol`; or if its weighted sample counts for less than a tenth of the draws shown.
MISSED = 0.02
_LEAST_EFFECTIVE = 400

# The sample that estimates Z
_FIRST_SAMPLES = 5000  # enough for the draws that are shown, if the weights are nearly even
_MOST_SAMPLES = 400_000  # with weights so uneven that this is too few, the error is just reported
_MOST_STORED_VALUES = 2e7  # 160 MB
_MOST_WORK = 1e9  # values computed for the likelihood, which bounds the time for a long record
_SAMPLE_SURPLUS = 1.2  # over what the error so far asks for, so that one more round is enough
_LARGEST_GROWTH = 8.0  # in one round, since the error of a small sample is itself uncertain

# Batches are cut so that a temporary array holds about this many values, or 8 MB.
_VALUES_AT_ONCE = 2**20
_LEAST_ROWS_AT_ONCE = 256  # with fewer, the overhead of each NumPy call would dominate
_LARGEST_LOG_WEIGHT = 600  # exp overflows at 709, and weights are summed and multiplied later
# On the spread of a normal that replaces a fitted map. Too narrow a one gives unbounded weights.
_CONDITIONAL_WIDENING = 1.2


def _skipping_repeats(function: Callable[[Array], Array], r: Array) -> Array:
    """`function(r)`, computed only once for consecutive rows that are equal.

    R repeats over the inner problems of one sample, and over the times of one history.
    """
    changed = np.ones(len(r), dtype=bool)
    changed[1:] = (r[1:] != r[:-1]).any(axis=1)
    if changed.all():
        return function(r)
    return function(r[changed])[np.cumsum(changed) - 1]


def _batches_for_map(count: int, columns: Array) -> Iterator[slice]:
    """A layer may need a square matrix of the group's columns for each of the `count` points."""
    return chunks(count, _VALUES_AT_ONCE // len(columns) ** 2 + _LEAST_ROWS_AT_ONCE)


@dataclass(frozen=True)
class Posterior:
    """The posterior over R. Its methods take points `r` (N, r_size) of standard normal space.

    Attributes
    ----------
    likelihood, margins
        The terms of the log likelihood, and the margins of the inequality evidence.
    fits
        The map of each independent group of columns. Other columns are left as they are.
    r_size
        The number of columns of R.
    log_mass
        log Z, which normalises the weights.
    error
        The relative standard error of Z.
    effective
        The effective size of the weighted sample that gave Z and `sample`.
    sample
        (CHAINS * DRAWS, informed columns): values of r that have been resampled by their weights,
        so that the map carries them to draws of the exact posterior.
    """

    likelihood: Functions
    margins: Functions
    fits: list[GroupMap]
    r_size: int
    log_mass: float = 0.0
    error: float = 0.0
    effective: float = np.inf
    sample: Array | None = None

    @cached_property
    def informed(self) -> Array:
        """The indices of the columns that the data depend on, in rising order."""
        return np.array(sorted(j for fit in self.fits for j in fit.columns), dtype=int)

    @property
    def regular(self) -> bool:
        """Whether the map is near enough for its weights to be trusted."""
        return self.effective >= _LEAST_EFFECTIVE and all(fit.missed <= MISSED for fit in self.fits)

    def _image(self, r: Array) -> Image:
        u = r.copy()
        log_jacobian = np.zeros(len(r))
        for columns, chain, _ in self.fits:
            for rows in _batches_for_map(len(r), columns):
                image = chain.forward(r[rows, columns])
                u[rows, columns] = image.points
                log_jacobian[rows] += image.log_jacobian
        return Image(u, log_jacobian)

    def forward(self, r: Array) -> Array:
        """(N, r_size): u = T(r), the same points in the prior's normal space."""
        return _skipping_repeats(lambda distinct: self._image(distinct).points, r)

    def vector_jacobian_product(self, r: Array, gradient: Array) -> Array:
        """(N, r_size): a `gradient` in u, taken at T(r), as a gradient in r."""
        product = gradient.copy()
        for columns, chain, _ in self.fits:
            for rows in _batches_for_map(len(r), columns):
                product[rows, columns] = chain.vector_jacobian_product(
                    r[rows, columns], gradient[rows, columns]
                )
        return product

    def log_weight(self, r: Array) -> Array:
        """(N,): log w(r). It is -inf wherever the data are impossible or NaN."""
        u, total = self._image(r)
        # This is log(phi(u) / phi(r)), in a form in which unmapped columns cancel exactly.
        total += 0.5 * dot(r - u, r + u) - self.log_mass
        for rows in chunks(len(r), _VALUES_AT_ONCE // (len(self.likelihood.owner) + 1)):
            total[rows] += self.likelihood(u[rows]).sum(axis=1)
            satisfied = (self.margins(u[rows]) > 0).all(axis=1)
            total[rows] = np.where(satisfied, total[rows], -np.inf)
        return np.where(np.isfinite(total), total, -np.inf)

    def weight(self, r: Array) -> Array:
        """(N,): w(r), whose mean over standard normal points is one."""

        def capped(distinct: Array) -> Array:
            return np.exp(np.minimum(self.log_weight(distinct), _LARGEST_LOG_WEIGHT))

        return _skipping_repeats(capped, r)

    def draw(self, count: int | None, rng: np.random.Generator) -> Array:
        """(count, r_size) points r that need no weight; with no count, all of `sample` in order."""
        assert self.sample is not None
        rows = np.arange(len(self.sample))
        if count is not None:
            rows = np.resize(rng.permutation(rows), count)
        r = rng.standard_normal((len(rows), self.r_size))
        r[:, self.informed] = self.sample[rows]
        return r

    def parted(
        self, held: Array, count: int, rng: np.random.Generator
    ) -> tuple["Posterior", Array]:
        """The same posterior under a map that lets some columns be held fixed; and draws of its r.

        To condition on the columns of u that the mask `held` marks, they must depend on the same
        columns of r alone. A fitted map mixes all the columns of its group. So each group that is
        held only in part gets a normal instead, whose triangular root has the held columns first.
        Z does not depend on the map, so the weights stay normalised.
        """
        r = self.draw(count, rng)
        posterior_draws = self.forward(self.draw(None, rng))
        u = self.forward(r)
        fits = []
        for fit in self.fits:
            is_held = held[fit.columns]
            if is_held.all() or not is_held.any():
                fits.append(fit)
                continue
            columns = np.append(fit.columns[is_held], fit.columns[~is_held])
            draws = posterior_draws[:, columns]
            root = np.linalg.cholesky(np.cov(draws.T))
            widening = np.where(held[columns], 1, _CONDITIONAL_WIDENING)
            affine = Affine(draws.mean(axis=0), root * widening)
            r[:, columns] = affine.inverse(u[:, columns])
            fits.append(GroupMap(columns, Chain((affine,))))
        return replace(self, fits=fits, sample=None), r

    def _informed_log_weights(self, informed: Array) -> Array:
        """`log_weight` from the informed columns of r alone, since the others do not affect it."""
        log_weights = np.empty(len(informed))
        for rows in chunks(len(informed), 2 * _VALUES_AT_ONCE // (self.r_size + 1)):
            r = np.zeros((rows.stop - rows.start, self.r_size))
            r[:, self.informed] = informed[rows]
            log_weights[rows] = self.log_weight(r)
        return log_weights

    def normalised(self, tolerance: float, rng: np.random.Generator) -> "Posterior":
        """A copy with Z and `sample`, from as many weighted points as those need.

        The mean of n weights whose effective number is m has the relative standard error
        sqrt(1 / m - 1 / n). That should be below `tolerance`, and m should reach the number of
        draws that are kept.
        """
        size = len(self.informed)
        most_samples = min(
            _MOST_SAMPLES,
            _MOST_STORED_VALUES / max(size, 1),
            _MOST_WORK / max(self.likelihood.table.work, 1),
        )
        points = np.zeros((0, size))
        log_weights = np.zeros(0)
        effective, error = 0.0, np.inf
        wanted = _FIRST_SAMPLES
        while len(points) < wanted:
            new = rng.standard_normal((wanted - len(points), size))
            points = np.vstack([points, new])
            log_weights = np.append(log_weights, self._informed_log_weights(new))
            if np.isfinite(log_weights).any():
                effective = effective_sample_size(log_weights)
                error = np.sqrt(max(1 / effective - 1 / len(points), 0.0))
            # Both aims improve with the root of the number of points.
            shortfall = max(error / tolerance, np.sqrt(CHAINS * DRAWS / max(effective, 1))) ** 2
            if shortfall <= 1:
                break
            growth = min(_SAMPLE_SURPLUS * shortfall, _LARGEST_GROWTH)
            wanted = int(min(len(points) * growth, most_samples))

        if not effective:
            raise impossible_data(quoted(self.likelihood.table.names + self.margins.table.names))
        return replace(
            self,
            log_mass=self.log_mass + float(log_sum_exp(log_weights)) - np.log(len(log_weights)),
            error=float(error),
            effective=effective,
            sample=points[resampled(log_weights, CHAINS * DRAWS, rng)],
        )


def posterior_of(
    likelihood: Functions, margins: Functions, r_size: int, tolerance: float, seed: int
) -> Posterior:
    """Fit a map to each group, and normalise the weights to the relative error `tolerance`."""
    rng = np.random.default_rng([seed, 1])  # a stream apart from the one that the analysis uses
    fits = [fit_map(group, rng) for group in groups_of(likelihood, margins, r_size)]
    return Posterior(likelihood, margins, fits, r_size).normalised(tolerance, rng)
