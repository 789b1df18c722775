"""The present value of each benefit and cost, from a measure of each kind of failure.

The objective is the benefit less the costs (Rackwitz 2000, equation 47; all equation numbers here
are that paper's). Every running term is an amount times one of two discounted figures: the number
of failures, and the time spent in service. Renewal theory gives both from one measure of failure:

- for a limit state that does not vary in time, the probability of failure;
- in the mean-rate form, the mean outcrossing rate;
- in the exact form, the transform g* = E[exp(-(discount + obsolescence rate) T)] of the life T.

As in the paper, the kinds of failure do not interact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from tvreliab.lifecycle.designs import DataValues
from tvreliab.lifecycle.lifetime import Lifetime

# A structure that fails as soon as it is built is rebuilt without end. This keeps that sum finite.
_LEAST_DENOMINATOR = 1e-12


class Amounts(NamedTuple):
    """The fields of `tv.Costs` as numbers, at one design.

    `damages` has the damage of each ultimate limit state, and `repairs` the cost of each other one.
    """

    construction: float
    discount: float
    benefit: float
    fatigue: float
    obsolescence_rate: float
    demolition: float
    inspection: float
    inspection_interval: float
    inspection_repair: float
    rebuild_time: float
    damages: Mapping[str, float]
    repairs: Mapping[str, float]

    @property
    def life_discount(self) -> float:
        """The rate in g*. A failure counts only if obsolescence has not ended the life before."""
        return self.discount + self.obsolescence_rate


class DamageLayer(NamedTuple):
    """An `amount` of damage that the failure of any of the limit states `states` causes."""

    states: frozenset[str]
    amount: float


class Disturbances(NamedTuple):
    """The time `between` events, and to the `first`, as `Lifetime.discount_factor` takes it."""

    between: Lifetime
    first: Lifetime | Literal["equilibrium"] | None


class Failure(NamedTuple):
    """One kind of failure, by its `measure` for a new structure. See the module's docstring.

    `standing_measure` is g* of the rest of the life of a structure that stands today, if one does.
    """

    measure: float
    time_variant: bool
    standing_measure: float | None = None


class Damage(NamedTuple):
    """The mean damage of an ultimate failure: of a `new` structure, and of the `standing` one."""

    new: float
    standing: float = 0.0


class Renewals(NamedTuple):
    """The number of `failures` and the time in `service`, both discounted to today.

    `failures_of_standing` is the part of `failures` that ends the structure that stands today.
    """

    failures: float
    service: float
    failures_of_standing: float = 0.0


# In the functions below, `restart` is the discount factor over the wait from a failure to the start
# of the next life. It is 1 for no wait, and 0 for a structure that is abandoned.


def _with_downtime(failures: float, restart: float, discount: float) -> Renewals:
    """Service for ever is worth 1 / discount, and a failure takes the share 1 - restart of it."""
    return Renewals(failures, (1 - failures * (1 - restart)) / discount)


def _by_disturbances(pf: float, events: Disturbances, restart: float, discount: float) -> Renewals:
    """Each event brings failure with the probability `pf`.

    With f* the transform of the time between events, a life has g* = pf f* / (1 - (1 - pf) f*). For
    the first life, the numerator has the time to the first event (equations 30 and 31).
    """
    of_interval = events.between.laplace(discount)
    of_first_event = events.between.discount_factor(discount, events.first) * (1 - of_interval)
    first_life = pf * of_first_event / (1 - (1 - pf) * of_interval)
    later_life = pf * of_interval / (1 - (1 - pf) * of_interval)
    return _with_downtime(first_life / (1 - later_life * restart), restart, discount)


def _exact(failure: Failure, restart: float, amounts: Amounts) -> Renewals:
    """A life ends by failure or by obsolescence, and the next one is independent of it.

    One life gives g* failures and s = (1 - g*) / (discount + obsolescence rate) of service. The
    next begins with the mean discount factor q = g* restart + obsolescence rate * s, so the
    discounted number of lives is 1 / (1 - q), as in equation 15. A standing structure's life comes
    before all those (equation 16). A probability of failure upon construction serves as g* too.
    """
    transform, obsolescence = failure.measure, amounts.obsolescence_rate
    service = (1 - transform) / amounts.life_discount
    lives = 1 / max(1 - transform * restart - obsolescence * service, _LEAST_DENOMINATOR)
    standing = failure.standing_measure
    if standing is None:
        return Renewals(transform * lives, service * lives)
    standing_service = (1 - standing) / amounts.life_discount
    lives *= standing * restart + obsolescence * standing_service
    return Renewals(standing + transform * lives, standing_service + service * lives, standing)


def _upon_construction(pf: float, restart: float, discount: float) -> Renewals:
    """The structure fails when it is built, or never (equations 3 and 4)."""
    failures = pf / max(1 - pf * restart, _LEAST_DENOMINATOR)
    return _with_downtime(failures, restart, discount)


def _by_mean_rate(rate: float, restart: float, discount: float) -> Renewals:
    """Failures are a Poisson process while the structure is in service.

    An abandoned structure's service ends at that rate (equation 23). A rebuilt one serves for ever
    (equation 24), with the availability 1 / (1 + rate * rebuilding time) of equation 40.
    """
    loss_rate = -rate * np.log(restart) if restart else rate
    service = 1 / (discount + loss_rate)
    return Renewals(rate * service, service)


@dataclass(frozen=True)
class Economy:
    """The user's costs, as a function of the design.

    Attributes
    ----------
    amounts
        Gives the amounts at the values of a design.
    ultimate
        The names of the limit states whose failure ends a structure's life.
    exact
        Whether the renewal model is the exact one, and not the mean-rate form.
    rebuild
        Whether a failed structure is rebuilt, and not abandoned.
    disturbances
        The events at which a model that does not vary in time is loaded, if there are any.
    """

    amounts: Callable[[DataValues], Amounts]
    ultimate: list[str]
    exact: bool
    rebuild: bool
    disturbances: Disturbances | None

    def _renewals(self, failure: Failure, restart: float, amounts: Amounts) -> Renewals:
        if self.disturbances is not None and not failure.time_variant:
            return _by_disturbances(failure.measure, self.disturbances, restart, amounts.discount)
        if self.exact:
            return _exact(failure, restart, amounts)
        if failure.time_variant:
            return _by_mean_rate(failure.measure, restart, amounts.discount)
        return _upon_construction(failure.measure, restart, amounts.discount)

    def terms(
        self,
        amounts: Amounts,
        ultimate: Failure,
        damage: Damage,
        serviceability: Mapping[str, Failure],
        fatigue_rate: float,
    ) -> dict[str, float]:
        """The present value of the benefit and of each cost, all positive, by their public names.

        `ultimate` is the failure of any ultimate limit state, and `serviceability` has the failure
        of each limit state that is repaired.
        """
        discount, construction = amounts.discount, amounts.construction
        restart = float(np.exp(-discount * amounts.rebuild_time)) if self.rebuild else 0.0
        failures, service, of_standing = self._renewals(ultimate, restart, amounts)
        damages = damage.new * (failures - of_standing) + damage.standing * of_standing
        rebuilding = construction * failures if self.rebuild else 0.0
        replacement = construction + amounts.demolition

        # Repairs and inspections are valued as if they went on for ever, and then scaled by this.
        availability = service * discount
        repairs = sum(
            cost * self._renewals(serviceability[state], 1.0, amounts).failures
            for state, cost in amounts.repairs.items()
        )
        # A visit at the end of each interval is a geometric series. The mean-rate form spreads the
        # cost of the inspections themselves evenly over time (equation 55).
        over_an_interval = discount * amounts.inspection_interval
        visits = 1 / float(np.expm1(over_an_interval))
        inspections = amounts.inspection * (visits if self.exact else 1 / over_an_interval)

        return {
            "benefit": amounts.benefit * service,
            "construction": construction,
            "failure": damages + rebuilding,
            "repair": repairs * availability,
            "fatigue": amounts.fatigue * fatigue_rate * service,
            "obsolescence": replacement * amounts.obsolescence_rate * service,
            "inspection": (inspections + amounts.inspection_repair * visits) * availability,
        }


def damage_layers(amounts: Amounts) -> list[DamageLayer]:
    """The damages as a sum of layers, the lowest first.

    Every ultimate failure causes the least damage, and each step up is caused by fewer limit
    states. Damages of 1 for a and 10 for b are the layers ({a, b}, 1) and ({b}, 9). So a structure
    in which both fail is charged the larger damage, and not the sum.
    """
    layers, below = [], 0.0
    for level in sorted(set(amounts.damages.values())):
        states = frozenset(name for name, damage in amounts.damages.items() if damage >= level)
        layers.append(DamageLayer(states, level - below))
        below = level
    return layers


def objective(terms: Mapping[str, float]) -> float:
    """The benefit less all the costs. The sum of the terms holds the benefit once already."""
    return 2 * terms["benefit"] - sum(terms.values())
