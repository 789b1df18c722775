"""Draws by name, and the containers in which ArviZ reads them.

ArviZ 0 reads its own `InferenceData`, and later versions read xarray's `DataTree`. Both hold
groups, each of which is a Dataset. Results keep plain arrays, and make the container on request.
"""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from tvreliab.numeric.arrays import Array

# An `InferenceData` or a `DataTree`. No static type fits, since the installed ArviZ decides.
ArvizData: TypeAlias = Any

_ROOT = "/"  # the name of the group that holds the others


@dataclass(frozen=True)
class Draws:
    """Draws of variables, with the data that they are conditional on.

    Attributes
    ----------
    chains
        Each variable's draws, as (chain, draw, *its shape).
    observed
        The values of each observed variable.
    dims
        The names of a variable's own axes, where the model gives them.
    coords
        The labels along those axes.
    """

    chains: dict[str, Array]
    observed: dict[str, Array]
    dims: dict[str, tuple[str | None, ...]]
    coords: dict[str, list[Any]]

    def _dataset(self, values: dict[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
        """One group. Every array begins with the `leading` axes; unnamed ones get ArviZ's names."""
        variables = {}
        for name, array in values.items():
            declared = self.dims.get(name) or (None,) * (np.ndim(array) - len(leading))
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
            # A variable called "chain" or "draw" would be taken for the labels of that axis.
            key = f"{name}_" if name in leading else name
            variables[key] = (*leading, *dims), np.array(array)
        data = xr.Dataset(variables)
        return data.assign_coords(
            {dim: self.coords.get(str(dim), np.arange(size)) for dim, size in data.sizes.items()}
        )

    def groups(self) -> dict[str, xr.Dataset]:
        groups = {"posterior": self._dataset(self.chains, ("chain", "draw"))}
        if self.observed:
            groups["observed_data"] = self._dataset(self.observed, ())
        return groups

    def for_arviz(self) -> ArvizData:
        """A new copy of the draws, so that a caller who changes it does not change the result."""
        return for_arviz(self.groups())


def _without_slashes(data: xr.Dataset) -> xr.Dataset:
    """Rename variables with a slash, which a `DataTree` would take for a path."""
    for name in [name for name in data.variables if "/" in str(name)]:
        new_name = str(name).replace("/", "_")
        while new_name in data.variables or new_name in data.dims:
            new_name += "_"
        data = data.rename({name: new_name})
    return data


def for_arviz(groups: dict[str, xr.Dataset]) -> ArvizData:
    """`InferenceData` for ArviZ 0, and a `DataTree` for later ones. The group "/" is the root.

    Nested groups, and variables in the root, need a `DataTree` with any ArviZ.
    """
    children = {name: data for name, data in groups.items() if name != _ROOT}
    root = groups.get(_ROOT, xr.Dataset())
    nested = any("/" in name for name in children)
    if not version("arviz").startswith("0.") or root.variables or nested:
        renamed = {name: _without_slashes(data) for name, data in groups.items()}
        return xr.DataTree.from_dict(renamed)
    import arviz as az

    by_keyword: dict[str, Any] = children  # mypy would match these against its other keywords
    return az.InferenceData(attrs=root.attrs, **by_keyword)


def groups_of(value: ArvizData) -> dict[str, xr.Dataset] | None:
    """The inverse of `for_arviz`, or None for anything but those two containers."""
    if isinstance(value, xr.DataTree):
        groups = {_ROOT: value.to_dataset(inherit=True)}
        for node in value.subtree:
            if node is not value:
                groups[node.relative_to(value)] = node.to_dataset(inherit=False)
        return groups
    # The class is known by its name, since later versions of ArviZ do not have it.
    if any(cls.__name__ == "InferenceData" for cls in type(value).__mro__):
        children = {name: value[name] for name in value.groups()}
        return {_ROOT: xr.Dataset(attrs=value.attrs)} | children
    return None
