"""Draws by name, in the container that the installed ArviZ reads."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from tvreliab.numeric.arrays import Array


@dataclass(frozen=True)
class Draws:
    """`chains` are (chain, draw, ...). `dims` may name the further axes of each variable."""

    chains: dict[str, Array]
    observed: dict[str, Array]
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, list[Any]]

    def _dataset(self, values: dict[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
        variables = {}
        for name, x in values.items():
            named = self.dims.get(name) or (None,) * (np.ndim(x) - len(leading))
            dims = (dim or f"{name}_dim_{i}" for i, dim in enumerate(named))
            variables[f"{name}_" if name in leading else name] = (*leading, *dims), np.array(x)
        data = xr.Dataset(variables)
        return data.assign_coords(
            {dim: self.coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
        )

    def for_arviz(self) -> Any:
        """`InferenceData` for ArviZ 0, and a `DataTree` for later ones. Each call makes a copy."""
        groups = {"posterior": self._dataset(self.chains, ("chain", "draw"))}
        if self.observed:
            groups["observed_data"] = self._dataset(self.observed, ())
        if not version("arviz").startswith("0."):
            return xr.DataTree.from_dict(groups)
        import arviz as az

        return az.InferenceData(**groups)
