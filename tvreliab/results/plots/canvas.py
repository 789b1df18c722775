"""The axes that a plot draws on, and the text on them.

Names come from the user's model and may hold dollar signs or backslashes, so no text is ever read
as markup. No function here changes Matplotlib's settings.
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from tvreliab.diagnostics import Diagnostic
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.results.wording import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    # The axes of one panel, or an array of several. The model decides which, and a union would
    # refuse the use of either, so this is untyped like the axes that `pyplot.subplots` returns.
    Panels: TypeAlias = Any
    # What a plot takes as `ax`. None asks for a new figure.
    GivenAxes: TypeAlias = "Axes | Sequence[Axes] | Array | OffscreenFigure | None"

BLUE = "#1f6fb2"
ORANGE = "#e08214"
RED = "#c0262d"
GREY = "#808080"

DEFAULT_PANELS = 6  # three rows of two, which fit on a page

# The size of a new figure, in inches.
_WIDTH = 6.4  # Matplotlib's default
_HEIGHT = 3.8  # of a figure with one panel
_HEADROOM = 0.7  # for the title and the lowest labels, in a figure of several panels
_GRID_ROW_HEIGHT = 2.2
_STACKED_ROW_HEIGHT = 1.4  # lower, since stacked panels share the labels of one axis
_BARS_HEADROOM = 1.5
_BAR_HEIGHT = 0.28

# The characters in a line of a title, by how much of the figure's width the panel has.
FULL_TITLE = 64
TITLE_BESIDE_NAMES = 56
TITLE_BESIDE_LEGEND = 52
HALF_TITLE = 36

_LONGEST_NAME = 36  # characters, so that a label leaves room for the plot
_SENTENCE_WIDTH = 44  # characters in a line of a sentence within the axes
_TITLE_PAD = 6  # points above the axes: Matplotlib's default
_TITLE_PAD_OVER_WARNING = 18  # room for one line of small text
_WARNING_ID = "tvreliab-warnings"  # by which a later plot on the same axes finds the warning
_NO_MARKUP: dict[str, Any] = {"parse_math": False, "usetex": False}


class OffscreenFigure:
    """Passed as `ax`, it takes a plot of any number of panels, and pyplot never sees it."""

    def __init__(self) -> None:
        from matplotlib.figure import Figure

        self.figure = Figure()


def _checked_axes(ax: object) -> list[Axes]:
    """The user's axes as a flat list, from one of them or an array."""
    from matplotlib.axes import Axes

    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(item, Axes) for item in axes):
        raise OptionError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
    return axes


def panel_count(ax: GivenAxes, default: int = DEFAULT_PANELS) -> int:
    """How many panels there is room for. It refuses an `ax` that is not axes."""
    if ax is None or isinstance(ax, OffscreenFigure):
        return default
    return len(_checked_axes(ax))


def _add_panels(figure: Figure, count: int, stacked: bool, height: float) -> list[Axes]:
    """Size an empty figure and fill it with panels: in two columns, or `stacked` over one axis."""
    columns = 1 if stacked or count == 1 else 2
    rows = math.ceil(count / columns)
    if count != 1:
        height = _HEADROOM + rows * (_STACKED_ROW_HEIGHT if stacked else _GRID_ROW_HEIGHT)
    figure.set_size_inches(_WIDTH, height)
    figure.set_layout_engine("constrained")
    axes = list(figure.subplots(rows, columns, sharex=stacked, squeeze=False).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


@contextmanager
def panels(
    ax: GivenAxes, count: int, stacked: bool = False, height: float = _HEIGHT
) -> Iterator[list[Axes]]:
    """The caller's axes, or those of a new figure, which is closed again if drawing fails.

    NumPy does not warn within the block, since a plot leaves out values that are not finite.
    """
    with np.errstate(all="ignore"):
        if isinstance(ax, OffscreenFigure):
            yield _add_panels(ax.figure, count, stacked, height)
        elif ax is not None:
            axes = _checked_axes(ax)
            if len(axes) != count:
                raise OptionError(f"This plot has {count} panel(s), and ax has {len(axes)}.")
            yield axes
        else:
            from matplotlib import pyplot

            figure = pyplot.figure()
            try:
                yield _add_panels(figure, count, stacked, height)
            except BaseException:
                pyplot.close(figure)
                raise


@contextmanager
def panel(ax: GivenAxes, height: float = _HEIGHT) -> Iterator[Axes]:
    """`panels` for a plot that has only one."""
    with panels(ax, 1, height=height) as axes:
        yield axes[0]


def one_or_array(axes: list[Axes]) -> Panels:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def height_for_rows(count: int) -> float:
    """The height in inches of a figure with so many bars."""
    return _BARS_HEADROOM + _BAR_HEIGHT * max(count, 2)


def shortened(name: object, most: int = _LONGEST_NAME) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text = printable(str(name))
    if len(text) <= most:
        return text
    half = most // 2
    return f"{text[:half]}…{text[1 - half :]}"


def label_axes(ax: Axes, x: str = "", y: str = "") -> None:
    ax.set_xlabel(x, **_NO_MARKUP)
    ax.set_ylabel(y, **_NO_MARKUP)


def label_rows(ax: Axes, names: Sequence[str]) -> None:
    """Name the rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(names)), [shortened(name) for name in names], **_NO_MARKUP)
    last_row = max(len(names), 1) - 1
    ax.set_ylim(bottom=last_row + 0.6, top=-0.6)


def add_grid(ax: Axes) -> None:
    ax.grid(alpha=0.25)


def _add_warning(ax: Axes, diagnostics: Sequence[Diagnostic], width: int) -> None:
    """The start of the first warning, in one red line above the axes."""
    heading = f"Warning 1 of {len(diagnostics)}" if len(diagnostics) > 1 else "Warning"
    line = printable(f"{heading}: {diagnostics[0].message}")
    ax.annotate(
        textwrap.shorten(line, width, placeholder=" …"),
        xy=(0, 1),
        xycoords="axes fraction",
        xytext=(0, 3),
        textcoords="offset points",
        color=RED,
        fontsize="small",
        va="bottom",
        gid=_WARNING_ID,
        **_NO_MARKUP,
    )


def add_title(
    ax: Axes, title: str, diagnostics: Sequence[Diagnostic] = (), width: int = FULL_TITLE
) -> None:
    """The title, and under it a line if there are warnings.

    The warning of an earlier result on the same axes stays, so that a second curve cannot hide it.
    """
    earlier = [text for text in ax.texts if text.get_gid() == _WARNING_ID]
    if diagnostics and earlier:
        earlier[0].set_text("Warning: several of these results have warnings.")
    elif diagnostics:
        _add_warning(ax, diagnostics, width)
    pad = _TITLE_PAD_OVER_WARNING if diagnostics or earlier else _TITLE_PAD
    wrapped = textwrap.fill(printable(title), width)
    ax.set_title(wrapped, loc="left", fontsize="medium", pad=pad, **_NO_MARKUP)


def _is_matplotlibs_label(label: str) -> bool:
    """Whether this is what Matplotlib gives an artist that has no label."""
    return label == "_nolegend_" or bool(re.fullmatch(r"_child\d+", label))


def add_legend(ax: Axes, beside: bool = False) -> None:
    """One entry for each label, within the axes or `beside` them."""
    by_label = {}
    for artist in (*ax.lines, *ax.collections, *ax.patches):
        label = str(artist.get_label() or "")
        if label and not _is_matplotlibs_label(label):
            by_label[label] = artist
    if not by_label:
        return
    place: dict[str, Any] = {}
    if beside:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    # Matplotlib would leave out a label that begins with "_", so the texts are set afterwards.
    legend = ax.legend(list(by_label.values()), ["-"] * len(by_label), fontsize="small", **place)
    for text, label in zip(legend.get_texts(), by_label, strict=True):
        text.set(text=printable(label), **_NO_MARKUP)


def add_sentence(ax: Axes, sentence: str) -> None:
    """Put in words what cannot be drawn."""
    ax.text(
        x=0.5,
        y=0.3,
        s=textwrap.fill(sentence, _SENTENCE_WIDTH),
        transform=ax.transAxes,
        ha="center",
        va="center",
        backgroundcolor="white",
        **_NO_MARKUP,
    )
    if not ax.has_data():
        ax.set_yticks([])
        ax.set_yticks([], minor=True)
