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

    def groups(self) -> dict[str, xr.Dataset]:
        groups = {"posterior": self._dataset(self.chains, ("chain", "draw"))}
        if self.observed:
            groups["observed_data"] = self._dataset(self.observed, ())
        return groups

    def for_arviz(self) -> Any:
        """Each call makes a copy."""
        return for_arviz(self.groups())


def _unslashed(data: xr.Dataset) -> xr.Dataset:
    """A `DataTree` takes a slash in a variable's name for a path."""
    for name in [x for x in data.variables if "/" in str(x)]:
        new = str(name).replace("/", "_")
        while new in data.variables or new in data.dims:
            new += "_"
        data = data.rename({name: new})
    return data


def for_arviz(groups: dict[str, xr.Dataset]) -> Any:
    """`InferenceData` for ArviZ 0, and a `DataTree` for later ones or where groups nest.

    The group "/" is the root.
    """
    children = {name: data for name, data in groups.items() if name != "/"}
    root = groups.get("/", xr.Dataset())
    if not version("arviz").startswith("0.") or root.variables or "/" in "".join(children):
        return xr.DataTree.from_dict({name: _unslashed(data) for name, data in groups.items()})
    import arviz as az

    return az.InferenceData(attrs=root.attrs, **children)


def groups_of(value: Any) -> dict[str, xr.Dataset] | None:
    """The inverse of `for_arviz`, or None for anything but those two containers."""
    if isinstance(value, xr.DataTree):
        return {
            "/" if node is value else node.relative_to(value): node.to_dataset(node is value)
            for node in value.subtree
        }
    if any(cls.__name__ == "InferenceData" for cls in type(value).__mro__):
        return {"/": xr.Dataset(attrs=value.attrs)} | {x: value[x] for x in value.groups()}
    return None
