"""The base of the results that can be conditional on data."""

from dataclasses import dataclass

from tvreliab.results.display import Result
from tvreliab.results.draws import ArvizData, Draws
from tvreliab.results.plots import densities
from tvreliab.results.plots.kinds import Kinds


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Updated(Result):
    """A result that is conditional on the observations named in `data`, if there are any."""

    data: tuple[str, ...] = ()
    _posterior: Draws | ArvizData | None = None  # a user's own posterior is kept as it was given

    @property
    def posterior(self) -> ArvizData:
        """Draws of the variables that the `data` inform; None without data.

        They are an `InferenceData` with ArviZ 0, and an `xarray.DataTree` with later versions.
        """
        if isinstance(self._posterior, Draws):
            return self._posterior.for_arviz()
        return self._posterior

    def _plots(self) -> Kinds:
        if self._posterior is None:
            return {"posterior": "This result is not conditional on data, so it has no posterior."}
        return {"posterior": densities.posterior}

    def _items(self) -> dict[str, object]:
        items = super()._items()
        del items["posterior"]
        return items
