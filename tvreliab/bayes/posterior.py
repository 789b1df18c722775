"""The posterior over R as a problem's `Update`: its map, its exact weight, and draws from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvreliab.bayes.fitting import Fit, fit
from tvreliab.bayes.groups import groups_of
from tvreliab.bayes.layers import Affine, Chain
from tvreliab.bayes.particles import effective, impossible, resampled
from tvreliab.graph.likelihood import Functions
from tvreliab.numeric.arrays import Array, chunks, dot, log_sum_exp

CHAINS, DRAWS = 4, 1000
MISSED = 0.02
_FIRST, _MOST = 5000, 400_000


def _once_for_each_run(function: Callable[[Array], Array], r: Array) -> Array:
    """R repeats over the inner problems of one sample, and over the times of one history."""
    changed = np.append(True, (r[1:] != r[:-1]).any(axis=1))[: len(r)]
    if changed.all():
        return function(r)
    return function(r[changed])[np.cumsum(changed) - 1]


@dataclass(frozen=True)
class Posterior:
    """`log_mass` normalises the weights, with the relative standard error `error`.

    `sample` holds exact draws of the `informed` columns, before the map; they count as
    `effective` independent ones.
    """

    likelihood: Functions
    margins: Functions
    fits: list[Fit]
    r_size: int
    log_mass: float = 0.0
    error: float = 0.0
    effective: float = np.inf
    sample: Array | None = None

    @cached_property
    def informed(self) -> Array:
        return np.sort(np.concatenate([np.zeros(0, dtype=int), *(f.columns for f in self.fits)]))

    @property
    def regular(self) -> bool:
        """Whether the map is near enough for its weights to be trusted."""
        return self.effective >= 400 and all(fit.missed <= MISSED for fit in self.fits)

    def _mapped(self, r: Array) -> tuple[Array, Array]:
        u, log_volume = r.copy(), np.zeros(len(r))
        for columns, chain, _ in self.fits:
            for rows in chunks(len(r), 2**20 // len(columns) ** 2 + 256):
                u[rows, columns], own = chain.forward(r[rows, columns])
                log_volume[rows] += own
        return u, log_volume

    def forward(self, r: Array) -> Array:
        return _once_for_each_run(lambda own: self._mapped(own)[0], r)

    def vector_jacobian_product(self, r: Array, gradient: Array) -> Array:
        pulled = gradient.copy()
        for columns, chain, _ in self.fits:
            for rows in chunks(len(r), 2**20 // len(columns) ** 2 + 256):
                pulled[rows, columns] = chain.vector_jacobian_product(
                    r[rows, columns], gradient[rows, columns]
                )
        return pulled

    def log_weight(self, r: Array) -> Array:
        u, total = self._mapped(r)
        total += 0.5 * dot(r - u, r + u) - self.log_mass
        for rows in chunks(len(r), 2**20 // (len(self.likelihood.owner) + 1)):
            total[rows] += self.likelihood(u[rows]).sum(axis=1)
            total[rows] = np.where((self.margins(u[rows]) > 0).all(axis=1), total[rows], -np.inf)
        return np.where(np.isfinite(total), total, -np.inf)

    def weight(self, r: Array) -> Array:
        return _once_for_each_run(lambda own: np.exp(np.minimum(self.log_weight(own), 600)), r)

    def whole(self, informed: Array) -> Array:
        r = np.zeros((len(informed), self.r_size))
        r[:, self.informed] = informed
        return r

    def draw(self, count: int | None, rng: np.random.Generator) -> Array:
        """(count, r_size) points that need no weight; with no count, the whole sample in order."""
        assert self.sample is not None
        rows = np.arange(len(self.sample))
        rows = rows if count is None else np.resize(rng.permutation(rows), count)
        r = rng.standard_normal((len(rows), self.r_size))
        r[:, self.informed] = self.sample[rows]
        return r

    def parted(
        self, held: Array, count: int, rng: np.random.Generator
    ) -> tuple["Posterior", Array]:
        """Under a map in which the `held` columns depend on themselves alone; and draws of it."""
        r, exact = self.draw(count, rng), self.forward(self.draw(None, rng))
        u, fits = self.forward(r), []
        for own in self.fits:
            if held[own.columns].any() and not held[own.columns].all():
                columns = own.columns[np.argsort(~held[own.columns], kind="stable")]
                root = np.linalg.cholesky(np.cov(exact[:, columns].T))
                affine = Affine(
                    exact[:, columns].mean(axis=0), root * np.where(held[columns], 1, 1.2)
                )
                r[:, columns], own = affine.inverse(u[:, columns]), Fit(columns, Chain((affine,)))
            fits.append(own)
        return replace(self, fits=fits, sample=None), r

    def normalised(self, tolerance: float, rng: np.random.Generator) -> "Posterior":
        """Sample the weights until their mean is known to `tolerance`."""
        size = len(self.informed)
        most = min(_MOST, 2e7 / max(size, 1), 1e9 / max(self.likelihood.table.work, 1))
        x, logs, wanted, error = np.zeros((0, size)), np.zeros(0), _FIRST, np.inf
        while len(x) < wanted:
            x = np.vstack([x, rng.standard_normal((wanted - len(x), size))])
            new = (
                x[len(logs) :][rows]
                for rows in chunks(len(x) - len(logs), 2**21 // (self.r_size + 1))
            )
            logs = np.concatenate([logs, *(self.log_weight(self.whole(part)) for part in new)])
            count = effective(logs) if np.isfinite(logs).any() else 0.0
            error = np.sqrt(max(1 / count - 1 / len(x), 0.0)) if count else np.inf
            short = max(error / tolerance, np.sqrt(CHAINS * DRAWS / max(count, 1))) ** 2
            wanted = int(min(len(x) * min(1.2 * short, 8.0), most)) if short > 1 else 0
        if not count:
            names = self.likelihood.table.names + self.margins.table.names
            raise impossible(", ".join(map(repr, dict.fromkeys(names))))
        return replace(
            self,
            log_mass=self.log_mass + float(log_sum_exp(logs)) - np.log(len(logs)),
            error=float(error),
            effective=count,
            sample=x[resampled(logs, CHAINS * DRAWS, rng)],
        )


def posterior_of(
    likelihood: Functions, margins: Functions, r_size: int, tolerance: float, seed: int
) -> Posterior:
    rng = np.random.default_rng([seed, 1])
    fits = [fit(group, rng) for group in groups_of(likelihood, margins, r_size)]
    return Posterior(likelihood, margins, fits, r_size).normalised(tolerance, rng)
