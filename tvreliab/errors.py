"""The errors and the warning that tvreliab raises."""


class ReliabilityError(Exception):
    """Base of every error that tvreliab raises on purpose."""


class ModelError(ReliabilityError, ValueError):
    """The model is declared wrongly, or in a way that cannot be analysed."""


class ExternalError(ReliabilityError, RuntimeError):
    """A function given to `tv.external` raised, or returned the wrong thing, at the `inputs`."""

    def __init__(self, message: str, inputs: dict[str, object] | None = None) -> None:
        super().__init__(message)
        self.inputs = inputs or {}


class OptionError(ReliabilityError, ValueError):
    """An option is invalid, or does not apply to this model or method."""


class ConvergenceError(ReliabilityError, RuntimeError):
    """A method found no answer that it can stand behind."""


class ReliabilityWarning(UserWarning):
    """A result needs a second look before anyone relies on it.

    Its `code` is a `tv.Code`, which `tv.ignore_warnings` takes.
    """

    code: str = "unclassified"


class InfeasibleError(ReliabilityError, ValueError):
    """No design within the given ranges meets the requirements."""


class RecordError(ReliabilityError, ValueError):
    """A file cannot be read as a record, or could be read in more than one way."""


class StorageError(ReliabilityError):
    """A result cannot be saved, or a file cannot give back what was saved."""
