"""The parts of an HTML page. Each function escapes the text that it is given, and returns HTML."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Literal

from tvreliab.diagnostics import Diagnostic, collecting, merged
from tvreliab.errors import ReliabilityError
from tvreliab.results.plots.canvas import OffscreenFigure
from tvreliab.results.wording import printable

# The browser is told to run no script and to fetch nothing, whatever a name in the page may hold.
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
_FOLDERS = re.compile(
    r"""
    (?<![\w.)\]])           # not after a name or a bracket, as the slashes of a formula are
    (?:[A-Za-z]:)?          # a drive
    (?:[/\\][^\s/\\'"]+)+   # the folders
    [/\\](?=[^\s/\\])       # the slash before the file's own name
    """,
    re.VERBOSE,
)
_LONGEST_REASON = 600  # characters; an error of PyTensor can print a whole graph


def _escaped(value: object) -> str:
    return escape(printable(str(value)))


def tag(name: str, content: object) -> str:
    return f"<{name}>{_escaped(content)}</{name}>\n"


def listing(source: str) -> str:
    """Code with its lines and tabs. Characters that hide or reorder text are spelt out."""
    lines = re.split(r"\r\n|\r|\n", source)
    escaped = ["\t".join(map(_escaped, line.split("\t"))) for line in lines]
    return "<pre>\n" + "\n".join(escaped) + "</pre>\n"


def table(rows: Iterable[Sequence[object]], title: str = "", columns: Sequence[str] = ()) -> str:
    """A table whose rows are headed by their first cells. Without rows there is nothing."""
    body = ""
    for first, *rest in rows:
        cells = "".join(f"<td>{_escaped(cell)}</td>" for cell in rest)
        body += f"<tr><th>{_escaped(first)}</th>{cells}</tr>\n"
    if not body:
        return ""
    heading = tag("h3", title) if title else ""
    head = ""
    if columns:
        head = f"<thead><tr>{''.join(tag('th', column) for column in columns)}</tr></thead>"
    return f"{heading}<table>{head}<tbody>\n{body}</tbody></table>\n"


def box(
    style: Literal["met", "missed", "warning", ""], title: str, items: Sequence[str] = ()
) -> str:
    """A framed `title`, over a list of any `items`."""
    listed = f"<ul>{''.join(tag('li', item) for item in items)}</ul>" if items else ""
    return f'<div class="box {style}"><p><strong>{_escaped(title)}</strong></p>{listed}</div>\n'


def warning_box(title: str, diagnostics: Iterable[Diagnostic | str]) -> str:
    return box("warning", title, [_with_code(diagnostic) for diagnostic in diagnostics])


def error_box(style: Literal["warning", ""], title: str, error: Exception) -> str:
    """What went wrong, without the folders of any file that it names: reports are passed on."""
    kind = "" if isinstance(error, ReliabilityError) else f"{type(error).__name__}: "
    reason = _FOLDERS.sub("", str(error))[:_LONGEST_REASON]
    return box(style, title, [kind + reason])


def _with_code(diagnostic: Diagnostic | str) -> str:
    """A warning's sentence, and the code under which the docs explain it if that is known."""
    if isinstance(diagnostic, str):
        return diagnostic
    return f"{diagnostic.message} [{diagnostic.code.value}]"


def _svg(draw: Callable[..., object]) -> bytes:
    """What `draw(ax=...)` draws. With no date and a fixed salt, it is the same on every run."""
    from matplotlib import rc_context

    offscreen = OffscreenFigure()
    draw(ax=offscreen)
    file = io.BytesIO()
    # As text, names in any script are set in the reader's own fonts.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tvreliab"}):
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        offscreen.figure.savefig(file, format="svg", metadata=no_metadata)
    return file.getvalue()


def figure(caption: str, draw: Callable[..., object]) -> str:
    """What `draw(ax=...)` draws, as an image with any warnings in its caption; or why it failed."""
    try:
        with warnings.catch_warnings(), collecting() as diagnostics:
            warnings.simplefilter("ignore")  # Matplotlib's own, such as of a missing glyph
            data = base64.b64encode(_svg(draw)).decode()
        content = f'<img alt="{_escaped(caption)}" src="data:image/svg+xml;base64,{data}">'
        for diagnostic in merged(diagnostics):
            caption += f" Warning: {_with_code(diagnostic)}"
    except Exception as error:  # no plot is worth the report
        content = error_box("", "This plot could not be made.", error)
    return f"<figure>{content}<figcaption>{_escaped(caption)}</figcaption></figure>"


def document(title: str, parts: Iterable[str]) -> str:
    """The whole page, from `parts` that are HTML already."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"{tag('h1', title)}{''.join(parts)}</body>\n</html>\n"
    )
