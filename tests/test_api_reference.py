"""docs/api.md against the package."""

import inspect
import re
from pathlib import Path

import pytest

import tvreliab as tv

DOCS = Path(__file__).parent.parent / "docs"
TEXT = (DOCS / "api.md").read_text("utf-8")
ROWS = re.findall(r"^\| `(\w+)(\(.*\))?` \| \[.+\]\((.+)\) \|$", TEXT.split("\n## ", 1)[1], re.M)
SIGNATURES = {name: signature for name, signature, _ in ROWS}


def is_called_by_users(thing):
    if not inspect.isclass(thing):
        return True
    return thing is tv.Costs or hasattr(thing, "dist")


def test_every_public_name_has_one_row():
    assert sorted(name for name, _, _ in ROWS) == sorted(tv.__all__)


@pytest.mark.parametrize("name", [n for n in tv.__all__ if is_called_by_users(getattr(tv, n))])
def test_a_signature_has_every_parameter_in_order_with_its_default(name):
    assert SIGNATURES[name], "the row has no signature"
    written = eval(
        f"lambda {SIGNATURES[name][1:-1]}: None", {n: getattr(tv, n) for n in tv.__all__}
    )

    def described(function):
        # `**unknown` exists only to refuse a misspelt option, and a dataclass hides an empty dict.
        return [
            (
                parameter.name,
                parameter.kind,
                {} if repr(parameter.default) == "<factory>" else parameter.default,
            )
            for parameter in inspect.signature(function).parameters.values()
            if parameter.name != "unknown"
        ]

    assert described(written) == described(getattr(tv, name))


def test_every_link_finds_its_heading():
    for page, anchor in re.findall(r"\]\(([^)#]+)#([^)]+)\)", TEXT):
        headings = re.findall(r"^#+ (.+)", (DOCS / page).read_text("utf-8"), re.M)
        slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        assert anchor in slugs, (page, anchor)
