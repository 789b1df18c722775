"""The names that types and fields have in a file. Once released, none of them may change.

A field is stored under its name in Python, without a leading underscore. To rename a field in
Python, map its stored name to the new one here. A new field needs a default, which older files get.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from tvreliab.decisions.targets import Target
from tvreliab.diagnostics import Diagnostic
from tvreliab.lifecycle.distributions import Fixed, Tabulated
from tvreliab.lifecycle.fitted import Fitted
from tvreliab.lifecycle.lifetime import Lifetime, Peak
from tvreliab.lifecycle.recipes import ClosedForm, Unkept
from tvreliab.numeric.pieces import Pieces
from tvreliab.results.annual import AnnualResult, Year
from tvreliab.results.bounds import BoundsResult
from tvreliab.results.decisions import CostResult, DesignResult, PartialFactors
from tvreliab.results.design_point import DesignPoint, DesignPointResult
from tvreliab.results.draws import Draws
from tvreliab.results.expectation import ExpectationResult
from tvreliab.results.probability import ProbabilityResult

# An object of the manifest. Its "type" says which other keys it has.
Node: TypeAlias = dict[str, Any]


class Record(NamedTuple):
    """A class that is stored field by field.

    Attributes
    ----------
    cls
        A dataclass or a NamedTuple.
    renamed
        The name in Python, by the stored name, of each field whose two names differ.
    is_part
        Whether it occurs only inside a result, and is never a file's whole content.
    """

    cls: type[Any]
    renamed: Mapping[str, str] = {}
    is_part: bool = False

    @property
    def fields(self) -> dict[str, str]:
        """The name in Python of every field, by its stored name."""
        if dataclasses.is_dataclass(self.cls):
            attributes = [field.name for field in dataclasses.fields(self.cls) if field.init]
        else:
            attributes = list(self.cls._fields)
        stored_name_of = {attribute: stored for stored, attribute in self.renamed.items()}
        fields = {stored_name_of.get(name, name.lstrip("_")): name for name in attributes}
        assert len(fields) == len(attributes), f"two fields of {self.cls} have one stored name"
        return fields


RECORDS = {
    "probability": Record(ProbabilityResult),
    "design_point_result": Record(DesignPointResult),
    "design_point": Record(DesignPoint),
    "annual": Record(AnnualResult),
    "year": Record(Year),
    "expectation": Record(ExpectationResult),
    "bounds": Record(BoundsResult),
    "cost": Record(CostResult),
    "design": Record(DesignResult),
    "partial_factors": Record(PartialFactors),
    "target": Record(Target),
    "renewal_peak": Record(Peak),
    "lifetime": Record(Lifetime),
    "diagnostic": Record(Diagnostic, is_part=True),
    "draws": Record(Draws, is_part=True),
    "fixed_life": Record(Fixed, is_part=True),
    "tabulated_life": Record(
        Tabulated, {"initial_hazard": "first", "added_hazard": "added"}, is_part=True
    ),
    "fitted_life": Record(Fitted, is_part=True),
    "piecewise_polynomial": Record(Pieces, is_part=True),
    "closed_form_transform": Record(ClosedForm, is_part=True),
    "unkept_transform": Record(Unkept, is_part=True),
}
TYPE_NAMES = {record.cls: name for name, record in RECORDS.items()}
