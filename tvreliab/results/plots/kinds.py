"""Choose one of a result's plots by name."""

from collections.abc import Callable, Iterator, Mapping
from inspect import signature
from typing import Any

import numpy as np

from tvreliab.errors import OptionError

Kinds = Mapping[str, Callable[..., Any] | str]  # a function of (result, ax), or why there is none


def available(kinds: Kinds) -> list[str]:
    return [name for name, own in kinds.items() if callable(own)]


def draw(result: Any, kinds: Kinds, kind: Any, ax: Any, options: Mapping[str, Any]) -> Any:
    """The first of `kinds` is the default."""
    kind = next(iter(kinds)) if kind is None else kind
    known = isinstance(kind, str) and kind in kinds
    function = kinds[kind] if known else f"kind={kind!r} is unknown."
    if isinstance(function, str):
        choices = ", ".join(map(repr, available(kinds)))
        raise OptionError(f"{function} The plots of this result are {choices}.")
    takes = list(signature(function).parameters)[1:]
    for name in options.keys() - set(takes):
        raise OptionError(f"The plot {kind!r} has no option {name!r}. It takes {', '.join(takes)}.")
    return function(result, ax, **options)


def elements(values: Mapping[str, Any], leading: int = 0) -> Iterator[tuple[str, Any]]:
    """Each element of each array as ("name[i, j]", its values over the `leading` axes)."""
    for name, value in values.items():
        array = np.asarray(value)
        for index in np.ndindex(array.shape[leading:]):
            yield f"{name}[{', '.join(map(str, index))}]" if index else name, array[(..., *index)]


def picked(labels: list[str], names: Any, most: int, option: str = "names") -> list[str]:
    """The `labels` that `names` ask for, a vector by all its elements; by default the first."""
    if names is None:
        return labels[:most]
    found = []
    for name in names if isinstance(names, list | tuple) else [names]:
        name = getattr(name, "name", name)
        own = [name] if name in labels else [x for x in labels if x.startswith(f"{name}[")]
        if not own:
            listed = ", ".join(labels[:12]) + ", ..." * (len(labels) > 12)
            raise OptionError(f"{option}: there is no {name!r} to plot. Choose from: {listed}.")
        found += own
    if not 0 < len(found) <= 24:
        raise OptionError(f"{option} asks for {len(found)} panels; a plot has from 1 to 24.")
    return list(dict.fromkeys(found))
