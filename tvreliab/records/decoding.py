"""From the bytes of a text file to its characters."""

import codecs
import re

from tvreliab.errors import RecordError
from tvreliab.records.table import folded

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = ["cp1252", "cp850", "mac_roman"]
_OTHERS = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp437", "cp852", "cp866"]
_OTHERS += ["iso8859_2", "iso8859_15", "koi8_r", "cp932", "gbk", "cp949", "cp950"]
_COMMON = "äöüßéèêàâçñáíóúåøæãõ°µ²³€\N{EN DASH}\N{NO-BREAK SPACE}"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\u2060]")


def decode(data: bytes, encoding: str | None, wanted: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess that the name `wanted` does not confirm."""
    marked = next((name for bom, name in _BOMS.items() if data.startswith(bom)), None)
    encoding = encoding or marked or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise RecordError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeError as error:
        if encoding:
            raise RecordError(f"the file is not {encoding} text ({error}).") from None
        page, guessed = _code_page(data[:100_000], wanted)
        text = data.removeprefix(codecs.BOM_UTF8).decode(page, "replace")
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise RecordError(
            f"the file is binary, not text or an xlsx workbook: line {line} holds the control "
            f"character {found[0]!r}. Save it as CSV."
        )
    return _INVISIBLE.sub("", text).rstrip("\x1a"), guessed


def looks_garbled(name: str) -> bool:
    letters = name.lower()
    return any(not c.isascii() and c not in _COMMON for c in letters) or bool(
        re.search(r"[^\x00-\x7f]{3}", letters)
    )


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(head: bytes, wanted: str | None) -> tuple[str, bool]:
    """Numbers are the same in every code page, so this choice affects names alone."""
    if wanted and not wanted.isascii():
        for page in ["utf-8", *_WESTERN, *_OTHERS]:
            if folded(wanted) in folded(head.decode(page, "replace")):
                return page, False

    def likeness(page: str) -> int:
        text = head.decode(page, "replace")
        capitals = len(re.findall(r"(?<![A-Za-z])[ÄÖÜÅØÉ][a-z]", text))
        return capitals + sum(map(text.count, _COMMON))

    return max(["utf-8", *_WESTERN], key=likeness), True  # UTF-8 may have a stray byte
