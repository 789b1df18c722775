"""The rows and plots that say what drives a failure probability, of a period or of a year."""

from tvreliab.results.mappings import Importance
from tvreliab.results.plots import bars
from tvreliab.results.plots.kinds import Kinds
from tvreliab.results.wording import Rows, shares_in_words


def share_rows(importance: Importance) -> Rows:
    several_modes = len(importance.modes) > 1
    return [
        ("driven by", shares_in_words(importance)),
        ("loads on", shares_in_words(importance.combinations)),
        ("modes", shares_in_words(importance.modes) if several_modes else ""),
    ]


def share_plots(importance: Importance) -> Kinds:
    intermittent = bool(importance.combinations)
    several_modes = len(importance.modes) > 1
    return {
        "importance": bars.importance,
        "combinations": bars.combinations if intermittent else "No load is intermittent.",
        "modes": bars.modes if several_modes else "There is only one failure mode.",
    }
