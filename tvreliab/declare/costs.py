"""What a structure earns and costs over its life."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, cast

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.hints import Expression, Name

# A Mapping is invariant in its key, so each kind of key is listed.
ByLimitState: TypeAlias = (
    Mapping[str, Expression] | Mapping[Tensor, Expression] | Mapping[Name, Expression]
)

# The fields that hold one number each.
_SINGLE_AMOUNTS = (
    "construction",
    "discount",
    "benefit",
    "fatigue",
    "obsolescence_rate",
    "demolition",
    "inspection",
    "inspection_interval",
    "inspection_repair",
    "rebuild_time",
)

# Each of these fields has no effect without the other, so giving it alone is a mistake.
_NEEDS = {
    "fatigue": "fatigue_rate",
    "fatigue_rate": "fatigue",
    "demolition": "obsolescence_rate",
    "inspection": "inspection_interval",
    "inspection_repair": "inspection_interval",
    "first_disturbance": "disturbances",
    "rebuild_time": "rebuild",
}

_NO_LIMIT_STATE = ""  # in the key of an amount that belongs to no particular limit state


@dataclass(frozen=True, kw_only=True, eq=False)
class Costs:
    """What a structure earns and costs: the terms of Rackwitz's (2000) objective.

    Pass it to `tv.life_cycle_cost` or `tv.optimize`. Each amount is a number or an expression of
    `pm.Data`, such as a design parameter, and must not be negative. Rates and times are in the
    model's unit of time. All arguments are given by name.

    Parameters
    ----------
    construction
        The cost of building, and of each rebuilding.
    discount
        The continuous interest rate, which must be positive: ln(1 + the yearly one).
    benefit
        What the structure earns in a unit of time while it is in service.
    failure
        The damage of a failure, beside rebuilding: one amount, or one for each limit state by name.
    repair
        The cost of each failure of a serviceability limit state, by name. All others are ultimate.
    fatigue
        The cost of a fatigue failure.
    fatigue_rate
        The rate of fatigue failures. It may be an expression of the model's random variables.
    obsolescence_rate
        How often a sound structure is replaced.
    demolition
        What such a replacement costs, beside rebuilding.
    inspection
        The cost of an inspection.
    inspection_interval
        The time between two inspections.
    inspection_repair
        The mean cost of the repairs after one inspection.
    rebuild
        Whether a failed structure is rebuilt. If not, it is abandoned.
    rebuild_time
        How long rebuilding takes. The structure earns nothing meanwhile.
    disturbances
        For a model of one event, such as an earthquake: the Poisson rate of events, or the
        distribution of the time between them (a `.dist(...)`, a frozen SciPy distribution or a
        `tv.lifetime`).
    first_disturbance
        The distribution of the time to the first event, if it differs; or "equilibrium" if the
        events have long been going on.
    renewal
        "exact" draws the time-invariant variables again at each rebuilding. "mean-rate" is the
        paper's equation 45, which takes failures to come at their mean rate.

    Examples
    --------
    A structure fails upon construction with pf = Phi(-2), and is rebuilt until it stands. That
    takes pf / (1 - pf) rebuildings on average, so it costs 100 + (100 + 500) pf / (1 - pf). With no
    benefit, the objective is minus that.

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("margin", mean=2, std=1))
    >>> costs = tv.Costs(construction=100, failure=500, discount=0.03)
    >>> print(f"{tv.life_cycle_cost(model, costs, seed=1).objective:.0f}")
    -114
    """

    construction: Expression
    discount: Expression
    benefit: Expression = 0.0
    failure: Expression | ByLimitState = 0.0
    repair: ByLimitState = field(default_factory=dict[str, Expression])
    fatigue: Expression = 0.0
    fatigue_rate: Expression | None = None
    obsolescence_rate: Expression = 0.0
    demolition: Expression = 0.0
    inspection: Expression = 0.0
    inspection_interval: Expression | None = None
    inspection_repair: Expression = 0.0
    rebuild: bool = True
    rebuild_time: Expression = 0.0
    # These two take several kinds of distribution, which the analysis tells apart and checks.
    disturbances: object = None
    first_disturbance: object = None
    renewal: Literal["exact", "mean-rate"] = "exact"

    def __post_init__(self) -> None:
        """Refuse a mistake here, where it was written."""
        if self.renewal not in ("exact", "mean-rate"):
            raise ModelError(
                f"Costs: renewal must be 'exact' or 'mean-rate', not {self.renewal!r}."
            )
        if not isinstance(self.rebuild, bool):
            raise ModelError(f"Costs: rebuild must be True or False, not {self.rebuild!r}.")
        if not isinstance(self.repair, Mapping):
            raise ModelError("Costs: repair must map the names of limit states to their costs.")
        amounts = amounts_of(self)
        for name, needed in _NEEDS.items():
            if _is_given(getattr(self, name)) and not _is_given(getattr(self, needed)):
                raise ModelError(f"Costs: {name} has no effect without {needed}.")
        for name in ("discount", "inspection_interval"):
            checks.positive("Costs", name, amounts[name, _NO_LIMIT_STATE])


def _is_given(value: object) -> bool:
    """None, zero and False count as not given."""
    return value is not None and not (isinstance(value, int | float) and value == 0)


def amounts_of(costs: Costs) -> dict[tuple[str, str], Tensor]:
    """Each amount as a checked scalar, by (the field's name, its limit state's name or "")."""
    given = {(name, _NO_LIMIT_STATE): getattr(costs, name) for name in _SINGLE_AMOUNTS}
    if costs.inspection_interval is None:
        given["inspection_interval", _NO_LIMIT_STATE] = 1.0  # any will do, as they cost nothing
    for name, amount in (("failure", costs.failure), ("repair", costs.repair)):
        if isinstance(amount, Mapping):
            for state, value in amount.items():
                given[name, _name_of(state)] = value
        else:
            given[name, _NO_LIMIT_STATE] = amount
    return {(name, state): _checked(name, state, value) for (name, state), value in given.items()}


def _name_of(state: object) -> str:
    """A limit state itself serves as well as its name. An analysis refuses any other key."""
    return cast(str, getattr(state, "name", state))


def _checked(name: str, state: str, value: object) -> Tensor:
    label = f"{name}[{state!r}]" if state else name
    amount = checks.positive_scalar("Costs", label, value, or_zero=True)
    if checks.present_value(amount) is None:
        raise ModelError(f"Costs: {label} is random or varies in time. Give its mean.")
    return amount
