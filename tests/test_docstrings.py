"""`help()` on a public name explains each parameter and the result, with an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import tvreliab as tv

MODULES = {"tv": tv, "pm": pm, "pt": pt, "np": np, "pd": pd}
NOT_FOR_USERS = {"self", "cls", "unknown"}  # `**unknown` exists only to refuse a misspelt option


def explained(docstring):
    """The names that head an entry under Parameters or Attributes."""
    sections = re.findall(
        r"^(?:Parameters|Attributes)\n-+\n(.*?)(?=^\w+\n-+$|\Z)", docstring, re.M | re.S
    )
    heads = re.findall(r"^([*\w, ]*\w)(?: :.*)?\n {4}\S", "\n".join(sections), re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def parameters_of(public):
    if inspect.isclass(public) and issubclass(public, BaseException | tv.Code):
        return set()
    if dataclasses.is_dataclass(public):
        names = {field.name for field in dataclasses.fields(public)}
    else:
        names = set(inspect.signature(public).parameters)
    return {name for name in names - NOT_FOR_USERS if not name.startswith("_")}


def members_of(public):
    """The public methods and properties that this package gives a class."""
    for base in getattr(public, "__mro__", ()):
        if base.__module__.startswith("tvreliab."):
            for name, member in vars(base).items():
                is_code = callable(member) or hasattr(member, "__get__")
                if is_code and not name.startswith("_"):
                    yield name, getattr(public, name)


@pytest.mark.parametrize("name", tv.__all__)
def test_every_parameter_and_the_result_are_explained(name):
    public = getattr(tv, name)
    docstring = inspect.cleandoc(public.__doc__)
    assert parameters_of(public) <= explained(docstring)
    if inspect.isfunction(public) and inspect.signature(public).return_annotation is not None:
        assert "\nReturns\n" in docstring
    for member_name, member in members_of(public):
        text = inspect.getdoc(member)
        assert text, member_name
        if inspect.isroutine(member):
            assert parameters_of(member) <= explained(text), member_name


@pytest.mark.parametrize("name", tv.__all__)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(tv, name)
    assert ">>>" in public.__doc__
    docstrings = [public.__doc__, *(member.__doc__ or "" for _, member in members_of(public))]
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner, output = doctest.DocTestRunner(verbose=False, optionflags=flags), []
    for docstring in docstrings:
        example = doctest.DocTestParser().get_doctest(docstring, dict(MODULES), name, None, 0)
        runner.run(example, out=output.append)
    plt.close("all")
    assert not runner.failures, "".join(output)
