"""A problem's limit states alone, in the normal space of the whole problem.

A simulation draws every named quantity of a model as a margin of one large problem. To tell when
the structure fails, it needs the limit states among them as a problem of their own.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from math import prod

import numpy as np

from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.layout import Mode
from tvreliab.graph.problem import Problem
from tvreliab.graph.special import as_float


def narrowed(problem: Problem, states: Mapping[str, Tensor]) -> Problem:
    """The problem of the limit `states` (name -> g), which are among the margins of `problem`.

    A point u means the same in both problems.
    """
    symbolic = copy(problem.compiled.symbolic)
    translate = symbolic.translate
    members = [(name, member) for name, g in states.items() for member in mk.members(g)]
    symbolic.margins = [as_float(translate(member)) for _, member in members]
    symbolic.shapes = [np.shape(value) for value in translate.at_median(symbolic.margins)]
    modes = tuple(
        Mode(label=name, limit_state=name)
        for (name, _), shape in zip(members, symbolic.shapes, strict=True)
        for _ in range(prod(shape))
    )
    sources = frozenset().union(*(translate.sources(member) for _, member in members))
    symbolic.layout = replace(symbolic.layout, modes=modes, g_sources=sources)
    narrow_problem = Problem(Compiled(symbolic), problem.data)
    narrow_problem.update = problem.update
    return narrow_problem
