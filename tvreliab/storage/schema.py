"""The names that types and fields have in a file. Once released, none of them may change.

A public field is stored under its own name. To rename a field in Python, map its stored name to the
new one here. A new field needs a default, which older files get; if it is private, it is stored
without its underscore until it is listed.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

from tvreliab.decisions.targets import Target
from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.lifecycle.distributions import Fixed, Tabulated
from tvreliab.lifecycle.fitted import Fitted
from tvreliab.lifecycle.lifetime import Lifetime, Peak
from tvreliab.lifecycle.recipes import ClosedForm, Unkept
from tvreliab.numeric.pieces import Pieces
from tvreliab.results.annual import AnnualResult, Year
from tvreliab.results.bounds import BoundsResult
from tvreliab.results.decisions import CostResult, DesignResult, PartialFactors
from tvreliab.results.draws import Draws
from tvreliab.results.types import (
    DesignPoint,
    DesignPointResult,
    ExpectationResult,
    ProbabilityResult,
)


class Record(NamedTuple):
    """`renamed` maps stored names to the class's own. A `part` is never a file's whole content."""

    cls: Any
    renamed: Mapping[str, str] = {}
    part: bool = False

    @property
    def fields(self) -> dict[str, str]:
        cls = self.cls
        own = [f.name for f in fields(cls) if f.init] if is_dataclass(cls) else cls._fields
        stored = {attribute: name for name, attribute in self.renamed.items()}
        found = {stored.get(name, name.lstrip("_")): name for name in own}
        assert len(found) == len(own), f"two fields of {cls} have one stored name"
        return found


_UPDATED = {"posterior": "_posterior"}
_PROBABILITY = _UPDATED | {"curve": "_curve", "distribution": "_distribution"}

RECORDS = {
    "probability": Record(ProbabilityResult, _PROBABILITY),
    "design_point_result": Record(DesignPointResult, _PROBABILITY),
    "design_point": Record(DesignPoint),
    "annual": Record(AnnualResult, _UPDATED | {"curve": "_curve"}),
    "year": Record(Year),
    "expectation": Record(ExpectationResult, _UPDATED),
    "bounds": Record(BoundsResult, _UPDATED | {"combinations": "_combinations"}),
    "cost": Record(CostResult),
    "design": Record(DesignResult),
    "partial_factors": Record(PartialFactors),
    "target": Record(Target),
    "renewal_peak": Record(Peak),
    "lifetime": Record(Lifetime, {"distribution": "_distribution", "transform": "_transform"}),
    "diagnostic": Record(Diagnostic, part=True),
    "draws": Record(Draws, part=True),
    "fixed_life": Record(Fixed, part=True),
    "tabulated_life": Record(
        Tabulated, {"initial_hazard": "first", "added_hazard": "added"}, part=True
    ),
    "fitted_life": Record(Fitted, part=True),
    "piecewise_polynomial": Record(Pieces, part=True),
    "closed_form_transform": Record(ClosedForm, part=True),
    "unkept_transform": Record(Unkept, part=True),
}
NAMES = {record.cls: name for name, record in RECORDS.items()}
