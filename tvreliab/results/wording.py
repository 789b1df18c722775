"""Phrases that the printed results, the plots and the report share."""

from collections.abc import Mapping, Sequence

from tvreliab.numeric.time_axis import ASSUMED_UNIT

# The (label, text) lines of a printed result. A row with no text is left out.
Rows = list[tuple[str, str]]

_SMALLEST_SHARE = 0.005  # a smaller one would be printed as 0%
_MOST_SHARES = 6  # about what fits on one line


def printable(text: str) -> str:
    """Spell out line breaks, terminal escapes and the like, which a user's names may hold."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shares_in_words(shares: Mapping[str, float]) -> str:
    """The largest shares, as "a 60%, b 40%"."""
    visible = [(name, share) for name, share in shares.items() if share >= _SMALLEST_SHARE]
    largest = sorted(visible, key=lambda item: -item[1])[:_MOST_SHARES]
    parts = [f"{name} {share:.0%}" for name, share in largest]
    if len(visible) > len(largest):
        parts.append(f"others {1 - sum(share for _, share in largest):.0%}")
    return ", ".join(parts)


def span_in_words(period: tuple[float, float], unit: str | None = None) -> str:
    """As "from 0 to 50", with the unit if the model declares one."""
    span = f"from {period[0]:g} to {period[1]:g}"
    return f"{span} ({unit}s)" if unit else span


def method_row(method: str, n_evaluations: int, seed: int | None = None) -> tuple[str, str]:
    """What ran, at what cost, and the seed that repeats it."""
    with_seed = "" if seed is None else f", seed {seed}"
    return "method", f"{method} ({n_evaluations:,} evaluations{with_seed})"


def conditions_row(
    data: Sequence[str] = (), survived: tuple[float, float] | None = None
) -> tuple[str, str]:
    """The observations and the service history that a result is conditional on."""
    conditions = list(data)
    if survived:
        conditions.append(f"no failure {span_in_words(survived)}")
    return "given", ", ".join(conditions)


def assumed_unit_row(assumes_years: bool) -> tuple[str, str]:
    """A reminder, where a result relies on years and its model declares no unit of time."""
    return "time", ASSUMED_UNIT if assumes_years else ""
