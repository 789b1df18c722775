"""What every result shares: its warnings, and its forms as text, HTML, JSON and a file.

A result type describes itself once, by `_title` and `_rows`. The terminal, the notebook and the
report all show that description. Members with an underscore are hidden from users, but the plots
and the report use them.
"""

import os
import textwrap
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields
from html import escape
from typing import Any, TypedDict

import tvreliab
from tvreliab.diagnostics import Code, Diagnostic, merged
from tvreliab.results.mappings import json_ready
from tvreliab.results.plots.kinds import Kinds
from tvreliab.results.wording import Rows, printable

# The layout of a printed result, in characters.
_LINE_WIDTH = 88
_WIDEST_LABEL = 24  # one long name pushes its own value to the right, and not all the others
_MARGIN = "  "


class DiagnosticFields(TypedDict):
    warnings: tuple[str, ...]
    _diagnostics: tuple[Diagnostic, ...]


def diagnostic_fields(diagnostics: Iterable[Diagnostic]) -> DiagnosticFields:
    """The two fields in which a result keeps its diagnostics, to pass to it with `**`."""
    distinct = tuple(merged(diagnostics))
    messages = tuple(diagnostic.message for diagnostic in distinct)
    return {"warnings": messages, "_diagnostics": distinct}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The base of all results.

    `warnings` says which warnings a result has, and `_diagnostics` only supplies their codes. So
    the two cannot disagree, even after `dataclasses.replace(result, warnings=...)`.
    """

    warnings: tuple[str, ...]
    _diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Each of `warnings` as a `tv.Diagnostic`, with its code.

        A sentence that came without a code, as from an older file, has the code "unclassified".
        """
        by_message = {diagnostic.message: diagnostic for diagnostic in self._diagnostics}
        return tuple(
            by_message.get(message, Diagnostic(Code.UNCLASSIFIED, message))
            for message in self.warnings
        )

    def to_dict(self) -> dict[str, Any]:
        """The result's figures and diagnostics, without any draws.

        Returns
        -------
        A dict that is ready for `json.dumps`. A number that is not finite becomes None.
        """
        return json_ready(self._items())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `tv.load_result` and xarray open.

        Parameters
        ----------
        path
            The name of the file, such as "result.nc".
        """
        tvreliab.save_result(self, path)  # by its public name, since storage/ imports this module

    def _items(self) -> dict[str, object]:
        """What `to_dict` holds: by default the fields, each by its name without an underscore."""
        items = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        items["diagnostics"] = [asdict(diagnostic) for diagnostic in self.diagnostics]
        return items

    def _plots(self) -> Kinds:
        """The plots of this result. The first is the default."""
        return {}

    def _title(self) -> str:
        raise NotImplementedError

    def _rows(self) -> Rows:
        """The figures to show, without the warnings."""
        raise NotImplementedError

    def _rows_with_warnings(self) -> Rows:
        rows = self._rows() + [("warning", message) for message in self.warnings]
        return [(label, text) for label, text in rows if text]

    def __repr__(self) -> str:
        """The title, and the rows in two columns."""
        rows = self._rows_with_warnings()
        label_width = min(max(len(label) for label, _ in rows), _WIDEST_LABEL)
        indent = label_width + 2 * len(_MARGIN)
        lines = [
            textwrap.fill(
                printable(text),
                _LINE_WIDTH,
                initial_indent=f"{_MARGIN}{printable(label)}{_MARGIN}".ljust(indent),
                subsequent_indent=" " * indent,
                break_on_hyphens=False,
            )
            for label, text in rows
        ]
        return "\n".join([printable(self._title()), *lines])

    def _repr_html_(self) -> str:
        """The same as a table, for a notebook."""
        left = 'style="text-align:left"'
        body = ""
        for label, text in self._rows_with_warnings():
            cell = f"<strong>{escape(text)}</strong>" if label == "warning" else escape(text)
            body += f"<tr><th {left}>{escape(label)}</th><td {left}>{cell}</td></tr>"
        return f"<table><caption {left}>{escape(self._title())}</caption>{body}</table>"
