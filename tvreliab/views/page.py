"""The parts of an HTML page. Each function escapes the text that it is given."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from tvreliab.diagnostics import (
    collecting,
    merged,
)
from tvreliab.errors import ReliabilityError
from tvreliab.results.plots.canvas import Sheet, printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6em; margin-bottom: .2em; }
h2 { font-size: 1.25em; margin-top: 1.6em; border-bottom: 2px solid #1f6fb2; }
h3 { font-size: 1em; margin: 1.2em 0 .3em; }
h2, h3 { break-after: avoid; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; padding: .25em .8em .25em 0;
  border-bottom: 1px solid #ddd; }
td { min-width: 7em; }
thead th { color: #555; font-weight: normal; border-bottom-color: #888; }
tbody th { width: 12em; font-weight: 600; }
tr, figure, .box { break-inside: avoid; }
.box { border: 2px solid #888; border-left-width: 10px; padding: .5em 1em; margin: 1em 0; }
.box p, .box ul { margin: .2em 0; }
.met { border-color: #2a7d3b; } .missed { border-color: #c0262d; }
.warning { border-color: #e08214; background: #fff7ea; }
figure { display: inline-block; vertical-align: top; width: 49%; margin: 0 1% 1em 0; }
figure img { width: 100%; }
figcaption { font-size: .85em; color: #555; padding: 0 1em; }
pre { font-size: .85em; white-space: pre-wrap; background: #f5f5f5; padding: .8em; }
@media screen and (max-width: 45rem) { figure { width: 100%; } tbody th { width: 7em; } }
@page { margin: 16mm; }
@media print { body { font-size: 10pt; margin: 0; padding: 0; max-width: none; } }
"""
_ABSOLUTE = re.compile(r"(?<![\w.)\]])(?:[A-Za-z]:)?(?:[/\\][^\s/\\'\"]+)+[/\\](?=[^\s/\\])")


def text(value: Any) -> str:
    return escape(printable(str(value)))


def tag(name: str, value: Any) -> str:
    return f"<{name}>{text(value)}</{name}>\n"


def listing(source: str) -> str:
    """Characters that hide or reorder text are spelt out."""
    lines = ("\t".join(map(text, line.split("\t"))) for line in re.split(r"\r\n|\r|\n", source))
    return "<pre>\n" + "\n".join(lines) + "</pre>\n"


def table(rows: Iterable[Sequence[Any]], title: str = "", columns: Sequence[str] = ()) -> str:
    """Each row is headed by its first cell. Without rows there is nothing."""
    body = "".join(
        f"<tr><th>{text(first)}</th>{''.join(f'<td>{text(x)}</td>' for x in rest)}</tr>\n"
        for first, *rest in rows
    )
    top = f"<thead><tr>{''.join(tag('th', x) for x in columns)}</tr></thead>" * bool(columns)
    heading = tag("h3", title) * bool(title)
    return f"{heading}<table>{top}<tbody>\n{body}</tbody></table>\n" * bool(body)


def box(style: str, title: str, items: Sequence[str] = ()) -> str:
    listed = f"<ul>{''.join(tag('li', item) for item in items)}</ul>" * bool(items)
    return f'<div class="box {style}"><p><strong>{text(title)}</strong></p>{listed}</div>\n'


def reason(error: Exception) -> str:
    """Without the folders of any file that it names."""
    kind = "" if isinstance(error, ReliabilityError) else f"{type(error).__name__}: "
    return kind + _ABSOLUTE.sub("", str(error))[:600]


def _svg(draw: Callable[..., Any]) -> bytes:
    from matplotlib import rc_context

    sheet, file = Sheet(), io.BytesIO()
    draw(ax=sheet)
    # As text, names in any script are set in the reader's own fonts.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tvreliab"}):
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        sheet.figure.savefig(file, format="svg", metadata=blank)
    return file.getvalue()


def figure(caption: str, draw: Callable[..., Any]) -> str:
    """What `draw(ax=...)` draws, as an image; or why it could not."""
    try:
        with warnings.catch_warnings(), collecting() as diagnostics:
            warnings.simplefilter("ignore")  # matplotlib's own, such as of a missing glyph
            data = base64.b64encode(_svg(draw)).decode()
        content = f'<img alt="{text(caption)}" src="data:image/svg+xml;base64,{data}">'
        caption += "".join(f" Warning: {found}" for found in merged(diagnostics))
    except Exception as error:  # no plot is worth the report
        content = box("", "This plot could not be made.", [reason(error)])
    return f"<figure>{content}<figcaption>{text(caption)}</figcaption></figure>"


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"{tag('h1', title)}{''.join(parts)}</body>\n</html>\n"
    )
