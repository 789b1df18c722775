"""The keyword options of `result.plot`, for editors and type checkers."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypedDict

from tvreliab.results.targets import TargetBeta


class Named(Protocol):
    """A variable of the model."""

    @property
    def name(self) -> str | None: ...


# What to draw a panel for: variables, their names, or single elements such as "load[2]".
Names: TypeAlias = str | Named | Sequence[str | Named]


class BarOptions(TypedDict, total=False):
    most: int


class ProbabilityOptions(BarOptions, total=False):
    target_beta: TargetBeta | None
    label: str | None


class AnnualOptions(ProbabilityOptions, total=False):
    target: TargetBeta | None


class PosteriorOptions(TypedDict, total=False):
    names: Names | None


class LifetimeOptions(TypedDict, total=False):
    until: float | None
    label: str | None
