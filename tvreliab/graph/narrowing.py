"""A problem's limit states alone, in the normal space of the whole problem."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.layout import Mode
from tvreliab.graph.problem import Problem
from tvreliab.graph.special import as_float


def narrowed(problem: Problem, states: Mapping[str, Tensor]) -> Problem:
    """`states` are among the margins of `problem`. A point means the same in both problems."""
    symbolic = copy(problem.compiled.symbolic)
    translate = symbolic.translate
    names, parts = zip(
        *((n, part) for n, g in states.items() for part in mk.members(g)), strict=True
    )
    symbolic.margins = [as_float(translate(part)) for part in parts]
    symbolic.shapes = [np.shape(value) for value in translate.at_median(symbolic.margins)]
    sizes = [int(np.prod(shape)) for shape in symbolic.shapes]
    symbolic.layout = replace(
        symbolic.layout,
        modes=tuple(Mode(n, n) for n, size in zip(names, sizes, strict=True) for _ in range(size)),
        g_sources=frozenset().union(*map(translate.sources, parts)),
    )
    narrow = Problem(Compiled(symbolic), problem.data)
    narrow.update = problem.update
    return narrow
