"""Axes to draw on, and what was drawn."""

import io
from xml.etree import ElementTree

from matplotlib import rc_context
from matplotlib.figure import Figure

# Names that Matplotlib or a browser would read as markup, or leave out of a legend.
ODD = ["_a $\\frac$", "<script>$b$"]


def axes(count=1):
    return Figure().subplots(count)


def line(ax, label):
    """The first line whose label begins with `label`."""
    return next(drawn for drawn in ax.lines if drawn.get_label().startswith(label))


def bars(ax):
    """The value at the end of each bar, by the name of its row."""
    names = [text.get_text() for text in ax.get_yticklabels()]
    return dict(zip(names, (bar.get_x() + bar.get_width() for bar in ax.patches), strict=True))


def texts_in(svg):
    elements = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
    return [text.text for text in elements if text.text]


def rendered(ax):
    """The text as it is set. Mathtext is set in pieces, and so is not among it."""
    file = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return "\n".join(texts_in(file.getvalue()))
