"""From the bytes of a text file to its characters.

The encoding is the one that the caller gives, or else the one that the file marks, or else UTF-8.
If the bytes are not UTF-8, the file is in a legacy code page, which has to be guessed. That guess
cannot change a number, because digits and delimiters are the same in all of those pages.
"""

import codecs
import re
from typing import NamedTuple

from tvreliab.errors import RecordError
from tvreliab.records.cells import folded

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN_PAGES = ["cp1252", "cp850", "mac_roman"]  # of Windows, DOS and the old Mac
_OTHER_PAGES = [
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp437", "cp852", "cp866"),
    *("iso8859_2", "iso8859_15", "koi8_r", "cp932", "gbk", "cp949", "cp950"),
]
# The characters beyond ASCII that are usual in Western names and units.
_USUAL_CHARACTERS = "äöüßéèêàâçñáíóúåøæãõ°µ²³€\N{EN DASH}\N{NO-BREAK SPACE}"
_USUAL_CAPITAL = re.compile(r"(?<![A-Za-z])[ÄÖÜÅØÉ][a-z]")  # at the start of a word
_THREE_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]{3}")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_INVISIBLE_CHARACTER = re.compile(r"[\ufeff\u200b\u200e\u200f\u2060]")
_DOS_END_OF_FILE = "\x1a"

# Names stand at the top of a file, so its start is enough to try each code page on.
_CODE_PAGE_SAMPLE_BYTES = 100_000

# In UTF-16, every second byte of ASCII text is zero: half of all bytes, and all on the same side.
# The shares leave room for text that is partly in another script. A few lines show the pattern.
_UTF16_SAMPLE_BYTES = 4000
_MIN_ZEROS_ON_ONE_SIDE = 1 / 4
_MAX_ZEROS_ON_OTHER_SIDE = 1 / 20


class DecodedText(NamedTuple):
    text: str
    code_page_is_guessed: bool


def decode(data: bytes, encoding: str | None, column_name: str | None) -> DecodedText:
    """The text of a file. A code page in which `column_name` appears does not count as a guess."""
    encoding = encoding or _marked_encoding(data) or _unmarked_utf16(data)
    is_guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise RecordError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeError as error:
        if encoding:
            raise RecordError(f"the file is not {encoding} text ({error}).") from None
        sample = data[:_CODE_PAGE_SAMPLE_BYTES]
        page = _code_page_with_name(sample, column_name)
        if page is None:
            page = _likeliest_western_page(sample)
            is_guessed = True
        text = data.removeprefix(codecs.BOM_UTF8).decode(page, "replace")
    _refuse_binary(text)
    text = _INVISIBLE_CHARACTER.sub("", text).rstrip(_DOS_END_OF_FILE)
    return DecodedText(text, is_guessed)


def looks_garbled(name: str) -> bool:
    """Whether `name` looks like another script that was read in a Western code page."""
    letters = name.lower()
    unusual = any(not letter.isascii() and letter not in _USUAL_CHARACTERS for letter in letters)
    return unusual or bool(_THREE_BEYOND_ASCII.search(letters))


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    return None


def _unmarked_utf16(data: bytes) -> str | None:
    sample = data[:_UTF16_SAMPLE_BYTES]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    many_on_one_side = max(even_zeros, odd_zeros) > _MIN_ZEROS_ON_ONE_SIDE * len(sample)
    few_on_other_side = min(even_zeros, odd_zeros) < _MAX_ZEROS_ON_OTHER_SIDE * len(sample)
    if many_on_one_side and few_on_other_side:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _code_page_with_name(sample: bytes, name: str | None) -> str | None:
    """The first code page in which `name` appears. An ASCII name appears in all, so tells none."""
    if name and not name.isascii():
        for page in ["utf-8", *_WESTERN_PAGES, *_OTHER_PAGES]:
            if folded(name) in folded(sample.decode(page, "replace")):
                return page
    return None


def _likeliest_western_page(sample: bytes) -> str:
    def count_usual_characters(page: str) -> int:
        text = sample.decode(page, "replace")
        return len(_USUAL_CAPITAL.findall(text)) + sum(map(text.count, _USUAL_CHARACTERS))

    # UTF-8 is still a candidate, since a single bad byte is enough to make it fail.
    return max(["utf-8", *_WESTERN_PAGES], key=count_usual_characters)


def _refuse_binary(text: str) -> None:
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise RecordError(
            f"the file is binary, not text or an xlsx workbook: line {line} holds the control "
            f"character {control[0]!r}. Save it as CSV."
        )
