"""Axes to draw on, and what was drawn."""

import io
from xml.etree import ElementTree

from matplotlib import rc_context
from matplotlib.figure import Figure

ODD = ["_a $\\frac$", "<script>$b$"]


def axes(count=1):
    return Figure().subplots(count)


def line(ax, label):
    return next(own for own in ax.lines if own.get_label().startswith(label))


def bars(ax):
    names = [text.get_text() for text in ax.get_yticklabels()]
    return dict(zip(names, (bar.get_x() + bar.get_width() for bar in ax.patches), strict=True))


def texts_in(svg):
    found = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
    return [text.text for text in found if text.text]


def rendered(ax):
    """The text as it is set. Mathtext is set in pieces, and so is not among it."""
    file = io.BytesIO()
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file, format="svg")
    return "\n".join(texts_in(file.getvalue()))
