"""The present value of each benefit and cost, from a measure of each kind of failure.

The measure is a probability for a model that does not vary in time, the mean outcrossing rate in
the mean-rate form, and else E[exp(-(discount + obsolescence rate) T)] for the life T.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.lifetime import Lifetime

Amounts = Mapping[tuple[str, str], float]
Layer = tuple[frozenset[str], float]  # limit states, and a damage that each of them reaches


class Disturbances(NamedTuple):
    """The time `between` events, and the `first`, as `Lifetime.discount_factor` takes it."""

    between: Lifetime
    first: Lifetime | str | None


class Renewals(NamedTuple):
    """All are discounted: the number of failures, and the time spent in service.

    `of_the_first` is the part of the failures that ends the life of a structure that stands today.
    """

    failures: float
    service: float
    of_the_first: float = 0.0


class Standing(NamedTuple):
    """For a structure that stands today: its own `measures` and mean `damage`, as for a new one."""

    measures: Mapping[str, float]
    damage: float


@dataclass(frozen=True)
class Economy:
    """`ultimate` names the limit states whose failure ends a structure's life."""

    amounts: Callable[[Mapping], Amounts]
    ultimate: list[str]
    exact: bool
    rebuild: bool
    disturbances: Disturbances | None

    def _by_events(self, pf: float, discount: float) -> tuple[float, float]:
        """The transforms of the first life and of each later one: equations 30 and 31."""
        assert self.disturbances is not None
        between, first = self.disturbances
        later = between.laplace(discount)
        start = between.discount_factor(discount, first) * (1 - later)
        return pf * start / (1 - (1 - pf) * later), pf * later / (1 - (1 - pf) * later)

    def _renewals(
        self, a: Amounts, measure: float, timed: bool, restart: float, standing: float | None
    ) -> Renewals:
        """`restart` is the discount over the wait for the next life: zero if there is none.

        `standing` is the measure of the first life, if that has begun already (equation 16).
        """
        discount, obsolescence = a["discount", ""], a["obsolescence_rate", ""]
        if self.disturbances is not None and not timed:
            first, later = self._by_events(measure, discount)
            failures = first / (1 - later * restart)
            return Renewals(failures, (1 - failures * (1 - restart)) / discount)
        if self.exact:
            life = (1 - measure) / (discount + obsolescence)
            cycles = 1 / max(1 - measure * restart - obsolescence * life, 1e-12)
            if standing is None:
                return Renewals(measure * cycles, life * cycles)
            rest = (1 - standing) / (discount + obsolescence)
            cycles *= standing * restart + obsolescence * rest
            return Renewals(standing + measure * cycles, rest + life * cycles, standing)
        if not timed:  # equations 3 and 4
            failures = measure / max(1 - measure * restart, 1e-12)
            return Renewals(failures, (1 - failures * (1 - restart)) / discount)
        # Equations 23 and 24, with the availability of equation 40.
        service = (
            1 / (discount + measure) if not restart else 1 / (discount - measure * np.log(restart))
        )
        return Renewals(measure * service, service)

    def layers(self, data: Mapping) -> list[Layer]:
        """The damages as a sum: the least is that of all, and each step up is that of fewer."""
        a = self.amounts(data)
        damages = {
            name: a.get(("failure", name), a.get(("failure", ""), 0.0)) for name in self.ultimate
        }
        levels = sorted(set(damages.values()))
        return [
            (frozenset(name for name, own in damages.items() if own >= level), level - below)
            for level, below in zip(levels, [0.0, *levels], strict=False)
        ]

    def terms(
        self,
        data: Mapping,
        measures: Mapping[str, float],
        timed: Mapping[str, bool],
        fatigue_rate: float,
        damage: float,
        standing: Standing | None,
    ) -> dict[str, float]:
        """`measures[""]` is that of the ultimate limit states together, and `damage` their mean."""
        a = self.amounts(data)
        discount, construction = a["discount", ""], a["construction", ""]
        restart = self.rebuild * float(np.exp(-discount * a["rebuild_time", ""]))

        def renewals(state: str, restart: float) -> Renewals:
            first = None if standing is None else standing.measures[state]
            return self._renewals(a, measures[state], timed[state], restart, first)

        failures, service, of_the_first = renewals("", restart)
        damages = damage * (failures - of_the_first)
        damages += 0.0 if standing is None else standing.damage * of_the_first
        in_service = service * discount
        repairs = sum(
            cost * renewals(state, 1.0).failures
            for (name, state), cost in a.items()
            if name == "repair"
        )
        interval = discount * a["inspection_interval", ""]
        visits = 1 / float(np.expm1(interval))
        inspections = a["inspection", ""] * (visits if self.exact else 1 / interval)
        return {
            "benefit": a["benefit", ""] * service,
            "construction": construction,
            "failure": damages + self.rebuild * construction * failures,
            "repair": repairs * in_service,
            "fatigue": a["fatigue", ""] * fatigue_rate * service,
            "obsolescence": (construction + a["demolition", ""])
            * a["obsolescence_rate", ""]
            * service,
            "inspection": (inspections + a["inspection_repair", ""] * visits) * in_service,
        }


def objective(terms: Mapping[str, float]) -> float:
    return 2 * terms["benefit"] - sum(terms.values())
