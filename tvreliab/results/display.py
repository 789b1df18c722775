"""One description of a result, shown as text or as HTML."""

import os
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from html import escape
from typing import Any, TypedDict

import tvreliab
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    merged,
)

Rows = list[tuple[str, str]]


def shares(items: Mapping[str, float], most: int = 6) -> str:
    """The largest shares, as "a 60%, b 40%"."""
    ranked = sorted((item for item in items.items() if item[1] >= 0.005), key=lambda x: -x[1])
    parts = [f"{name} {share:.0%}" for name, share in ranked[:most]]
    if len(ranked) > most:
        parts.append(f"others {1 - sum(share for _, share in ranked[:most]):.0%}")
    return ", ".join(parts)


def span_in_words(period: tuple[float, float], unit: str | None) -> str:
    """As "from 0 to 50", with the unit if the model declares one."""
    return f"from {period[0]:g} to {period[1]:g}" + (f" ({unit}s)" if unit else "")


def printable(text: str) -> str:
    """Names may hold line breaks or terminal escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class DiagnosticFields(TypedDict):
    warnings: tuple[str, ...]
    _diagnostics: tuple[Diagnostic, ...]


def diagnostic_fields(diagnostics: Iterable[Diagnostic]) -> DiagnosticFields:
    """The two fields in which a result keeps its diagnostics."""
    distinct = tuple(merged(diagnostics))
    return {"warnings": tuple(found.message for found in distinct), "_diagnostics": distinct}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Displayed:
    """What all results share. Subclasses give a title and rows."""

    warnings: tuple[str, ...]
    _diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Each of `warnings` as a `tv.Diagnostic`, with its code.

        A sentence that came without a code, as from an older file, has the code "unclassified".
        """
        coded = {found.message: found for found in self._diagnostics}
        return tuple(coded.get(text, Diagnostic(Code.UNCLASSIFIED, text)) for text in self.warnings)

    def _items(self) -> dict[str, Any]:
        """The fields by their public names, for `to_dict`."""
        items = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return items | {"diagnostics": [asdict(found) for found in self.diagnostics]}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `tv.load_result` and xarray open."""
        tvreliab.save_result(self, path)

    def _describe(self) -> tuple[str, Rows]:
        raise NotImplementedError

    def _rows(self) -> tuple[str, Rows]:
        title, rows = self._describe()
        rows = [*rows, *(("warning", warning) for warning in self.warnings)]
        return title, [(label, value) for label, value in rows if value]

    def __repr__(self) -> str:
        title, rows = self._rows()
        width = min(max(len(label) for label, _ in rows), 24) + 2
        lines = [
            textwrap.fill(
                printable(value),
                max(88, width + 40),
                initial_indent=f"  {printable(label)}  ".ljust(width + 2),
                subsequent_indent=" " * (width + 2),
                break_on_hyphens=False,
            )
            for label, value in rows
        ]
        return "\n".join([printable(title), *lines])

    def _repr_html_(self) -> str:
        title, rows = self._rows()
        left = 'style="text-align:left"'
        cells = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>"
            + (f"<strong>{escape(value)}</strong>" if label == "warning" else escape(value))
            + "</td></tr>"
            for label, value in rows
        )
        return f"<table><caption {left}>{escape(title)}</caption>{cells}</table>"
