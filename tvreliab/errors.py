"""The errors and the warning that tvreliab raises."""


class ReliabilityError(Exception):
    """Base of every error that tvreliab raises on purpose."""


class ModelError(ReliabilityError, ValueError):
    """The model is declared wrongly, or in a way that cannot be analysed."""


class OptionError(ReliabilityError, ValueError):
    """An option is invalid, or does not apply to this model or method."""


class ConvergenceError(ReliabilityError, RuntimeError):
    """A method found no answer that it can stand behind."""


class ReliabilityWarning(UserWarning):
    """A result needs a second look before anyone relies on it."""
