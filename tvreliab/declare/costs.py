"""What a structure earns and costs over its life."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor

AMOUNTS = ["construction", "discount", "benefit", "fatigue", "obsolescence_rate", "demolition"]
AMOUNTS += ["inspection", "inspection_interval", "inspection_repair", "rebuild_time"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Costs:
    """The terms of Rackwitz's (2000) objective: numbers, or expressions of `pm.Data`.

    Parameters
    ----------
    construction
        The cost of building, and of each rebuilding.
    discount
        The continuous interest rate: ln(1 + the yearly one).
    benefit
        What the structure earns in a unit of time while it is in service.
    failure
        The damage of a failure, beside rebuilding: one amount, or one for each limit state by name.
    repair
        The cost of each failure of a serviceability limit state, by name. All others are ultimate.
    fatigue, fatigue_rate
        The cost of a fatigue failure, and their rate: an expression of the model's variables.
    obsolescence_rate, demolition
        How often a sound structure is replaced, and what that costs beside rebuilding.
    inspection, inspection_interval, inspection_repair
        The cost of an inspection, the time between two, and the mean cost of the repairs after one.
    rebuild, rebuild_time
        Whether a failed structure is rebuilt or abandoned, and how long rebuilding takes.
    disturbances, first_disturbance
        For a model of one event, such as an earthquake: the Poisson rate of events, or the
        distribution of the time between them; and that of the time to the first, or "equilibrium".
    renewal
        "exact" draws R again at each rebuilding. "mean-rate" is the paper's equation 45.
    """

    construction: Any
    discount: Any
    benefit: Any = 0.0
    failure: Any = 0.0
    repair: Mapping[str, Any] = field(default_factory=dict)
    fatigue: Any = 0.0
    fatigue_rate: Any = None
    obsolescence_rate: Any = 0.0
    demolition: Any = 0.0
    inspection: Any = 0.0
    inspection_interval: Any = None
    inspection_repair: Any = 0.0
    rebuild: bool = True
    rebuild_time: Any = 0.0
    disturbances: Any = None
    first_disturbance: Any = None
    renewal: str = "exact"

    def __post_init__(self) -> None:
        if self.renewal not in ("exact", "mean-rate"):
            raise ModelError(
                f"Costs: renewal must be 'exact' or 'mean-rate', not {self.renewal!r}."
            )
        if not isinstance(self.rebuild, bool):
            raise ModelError(f"Costs: rebuild must be True or False, not {self.rebuild!r}.")
        if not isinstance(self.repair, Mapping):
            raise ModelError("Costs: repair must map the names of limit states to their costs.")
        amounts = amounts_of(self)
        for name, needed in (
            ("fatigue", "fatigue_rate"),
            ("fatigue_rate", "fatigue"),
            ("demolition", "obsolescence_rate"),
            ("inspection", "inspection_interval"),
            ("inspection_repair", "inspection_interval"),
            ("first_disturbance", "disturbances"),
            ("rebuild_time", "rebuild"),
        ):
            if _is_given(getattr(self, name)) and not _is_given(getattr(self, needed)):
                raise ModelError(f"Costs: {name} has no effect without {needed}.")
        for name in ("discount", "inspection_interval"):
            checks.positive("Costs", name, amounts[name, ""])


def _is_given(value: Any) -> bool:
    return value is not None and not (isinstance(value, int | float) and value == 0)


def amounts_of(costs: Costs) -> dict[tuple[str, str], Tensor]:
    """Each amount by (its name, its limit state or "")."""
    given = {(name, ""): getattr(costs, name) for name in AMOUNTS}
    if costs.inspection_interval is None:
        given["inspection_interval", ""] = 1.0
    failure = costs.failure if isinstance(costs.failure, Mapping) else {"": costs.failure}
    for name, own in (("failure", failure), ("repair", costs.repair)):
        given |= {(name, getattr(state, "name", state)): value for state, value in own.items()}
    amounts = {}
    for (name, state), value in given.items():
        label = f"{name}[{state!r}]" if state else name
        amounts[name, state] = checks.positive_scalar("Costs", label, value, or_zero=True)
        if checks.present_value(amounts[name, state]) is None:
            raise ModelError(f"Costs: {label} is random or varies in time. Give its mean.")
    return amounts
