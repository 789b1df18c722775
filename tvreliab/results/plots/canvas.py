"""Axes, and text on them that is never read as markup."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.results.display import printable as printable

Axes = Any  # of Matplotlib
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
BLUE, ORANGE, RED, GREY = "#1f6fb2", "#e08214", "#c0262d", "#808080"
WIDTH = 6.4
_NOTE = "tvreliab-warnings"


def short(name: Any, most: int = 36) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text = printable(str(name))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def given_axes(ax: Any) -> list[Axes]:
    """The axes in `ax`, which is None, one of them, or an array of them."""
    from matplotlib.axes import Axes as Real

    found = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if ax is not None and not (found and all(isinstance(own, Real) for own in found)):
        raise OptionError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
    return found


def arranged(figure: Any, count: int, stacked: bool = False, height: float = 3.8) -> list[Axes]:
    """Size an empty figure for `count` panels: in a grid, or `stacked` over one axis."""
    columns = 1 if stacked or count == 1 else 2
    rows = -(-count // columns)
    figure.set_size_inches(WIDTH, height if count == 1 else 0.7 + rows * (1.4 if stacked else 2.2))
    figure.set_layout_engine("constrained")
    axes = list(figure.subplots(rows, columns, sharex=stacked, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


class Sheet:
    """Passed as `ax`, it takes a plot of any number of panels, and pyplot never sees it."""

    def __init__(self) -> None:
        from matplotlib.figure import Figure

        self.figure = Figure()


def room(ax: Any, most: int) -> int:
    """How many panels to choose by default."""
    return most if ax is None or isinstance(ax, Sheet) else len(given_axes(ax))


@contextmanager
def panels(ax: Any, count: int, stacked: bool = False, height: float = 3.8) -> Iterator[list[Axes]]:
    """The caller's axes, or those of a new figure, which is closed again if drawing fails."""
    with np.errstate(all="ignore"):
        if isinstance(ax, Sheet):
            yield arranged(ax.figure, count, stacked, height)
        elif axes := given_axes(ax):
            if len(axes) != count:
                raise OptionError(f"This plot has {count} panel(s), and ax has {len(axes)}.")
            yield axes
        else:
            from matplotlib import pyplot

            figure = pyplot.figure()
            try:
                yield arranged(figure, count, stacked, height)
            except BaseException:
                pyplot.close(figure)
                raise


def returned(axes: list[Axes]) -> Any:
    """One panel's axes, or an array of several."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def label(ax: Axes, x: str = "", y: str = "") -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)


def head(ax: Axes, title: str, warnings: Sequence[Diagnostic] = (), width: int = 64) -> None:
    """The title, and under it a line if there are warnings: also those of an earlier result."""
    notes = [text for text in ax.texts if text.get_gid() == _NOTE]
    if warnings and notes:
        notes[0].set_text("Warning: several of these results have warnings.")
    elif warnings:
        count = f" 1 of {len(warnings)}" * (len(warnings) > 1)
        text = textwrap.shorten(
            printable(f"Warning{count}: {warnings[0]}"), width, placeholder=" …"
        )
        style = {"color": RED, "fontsize": "small", "va": "bottom", "gid": _NOTE, **LITERAL}
        ax.annotate(text, (0, 1), (0, 3), "axes fraction", "offset points", **style)
    pad = 18 if warnings or notes else 6
    title = textwrap.fill(printable(title), width)
    ax.set_title(title, loc="left", fontsize="medium", pad=pad, **LITERAL)


def legend(ax: Axes, **place: Any) -> None:
    """Of all labelled artists. Matplotlib's own would leave out names that begin with "_"."""
    artists = [*ax.lines, *ax.collections, *ax.patches]
    named = {
        a.get_label(): a for a in artists if a.get_label() and not _is_automatic(a.get_label())
    }
    if named:
        box = ax.legend(list(named.values()), ["-"] * len(named), fontsize="small", **place)
        for text, name in zip(box.get_texts(), named, strict=True):
            text.set(text=printable(name), **LITERAL)


def _is_automatic(name: str) -> bool:
    return name == "_nolegend_" or bool(re.fullmatch(r"_child\d+", name))


def say(ax: Axes, sentence: str) -> None:
    """In place of what cannot be drawn."""
    style = {"ha": "center", "va": "center", "transform": ax.transAxes, **LITERAL}
    ax.text(0.5, 0.3, textwrap.fill(sentence, 44), backgroundcolor="white", **style)
    if not ax.has_data():
        ax.set_yticks([])
        ax.set_yticks([], minor=True)


def rows(ax: Axes, names: Sequence[Any]) -> None:
    """Name the rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [short(name) for name in names], **LITERAL)
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)


def height_for(count: int) -> float:
    return 1.5 + 0.28 * max(count, 2)
