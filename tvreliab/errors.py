"""The errors and the warning that tvreliab raises.

Each message says what is wrong in the user's terms and, where there is one, the cure.
"""


class ReliabilityError(Exception):
    """The base of every error that tvreliab raises on purpose.

    Catch it to handle all of them at once, as in a loop over many structures.

    Examples
    --------
    >>> try:
    ...     tv.read_record("absent.csv")
    ... except tv.ReliabilityError as error:
    ...     print(type(error).__name__)
    RecordError
    """


class ModelError(ReliabilityError, ValueError):
    """The model is declared wrongly, or in a way that cannot be analysed.

    It is raised by the declaration itself where that is possible, and otherwise by the analysis.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=300, std=30)
    >>> try:
    ...     tv.form(model)
    ... except tv.ModelError as error:
    ...     print(error)
    The model has no limit state...
    """


class ExternalError(ReliabilityError, RuntimeError):
    """A function given to `tv.external` raised an error, or returned the wrong thing.

    Attributes
    ----------
    inputs
        The arguments of the call that failed, by name, so that it can be repeated. It is empty if
        the function returned, but with a wrong result.

    Examples
    --------
    >>> def deflection(load):
    ...     raise RuntimeError("the stiffness matrix is singular")
    >>> with pm.Model() as model:
    ...     load = tv.Normal("load", mean=10, std=2)
    ...     g = tv.limit_state("g", 30 - tv.external(deflection, load))
    >>> try:
    ...     tv.form(model)
    ... except tv.ExternalError as error:
    ...     print(list(error.inputs))
    ['load']
    """

    def __init__(self, message: str, inputs: dict[str, object] | None = None) -> None:
        super().__init__(message)
        self.inputs = inputs or {}


class OptionError(ReliabilityError, ValueError):
    """An option is invalid, or does not apply to this model or method.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("margin", mean=3, std=1))
    >>> try:
    ...     tv.failure_probability(model, method="guess")
    ... except tv.OptionError as error:
    ...     print(error)
    method='guess' is unknown...
    """


class ConvergenceError(ReliabilityError, RuntimeError):
    """A method found no answer that it can stand behind.

    A doubtful answer comes with a `ReliabilityWarning`. This error means that there is none.

    Examples
    --------
    This limit state is never below 1, so it has no design point:

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", 1 + tv.Normal("x", mean=0, std=1) ** 2)
    >>> try:
    ...     tv.form(model)
    ... except tv.ConvergenceError:
    ...     print("no design point")
    no design point
    """


class InfeasibleError(ReliabilityError, ValueError):
    """No design within the given ranges meets the requirements.

    Examples
    --------
    Here beta equals the capacity, so none up to 2 reaches 3.8:

    >>> with pm.Model() as model:
    ...     load = tv.Normal("load", mean=0, std=1)
    ...     g = tv.limit_state("g", pm.Data("capacity", 1.5) - load)
    >>> try:
    ...     tv.design_for(model, {"capacity": (1, 2)}, 3.8, method="form")
    ... except tv.InfeasibleError:
    ...     print("widen the range")
    widen the range
    """


class RecordError(ReliabilityError, ValueError):
    r"""A file cannot be read as a record, or could be read in more than one way.

    The message names the file and, where it can, the line, the value and the option to pass.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("wind.csv").write_text("date,gust\n01/02/2024,21.5\n")
    >>> try:
    ...     tv.read_record("wind.csv")
    ... except tv.RecordError as error:
    ...     print(error)
    wind.csv: line 2: '01/02/2024' in column 'date' could have the day or the month first.
    Pass dayfirst=True or dayfirst=False.
    """


class StorageError(ReliabilityError):
    """A result cannot be saved, or a file cannot give back what was saved.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path("beam.nc").touch()
    >>> try:
    ...     tv.load_result("beam.nc")
    ... except tv.StorageError as error:
    ...     print(error)
    Cannot load 'beam.nc'. The file is empty.
    """


class ReliabilityWarning(UserWarning):
    """A result needs a second look before anyone relies on it.

    A result keeps its warnings in `warnings`, and with their codes in `diagnostics`. To silence
    some by their codes, use `tv.ignore_warnings`.

    Attributes
    ----------
    code
        The kind of warning, a `tv.Code`. It is stable between releases, and the wording is not. It
        is "unclassified" for a warning that tvreliab did not raise itself.

    Examples
    --------
    Failure is as likely on either side, so FORM has two design points:

    >>> import warnings
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", 3 - abs(tv.Normal("sway", mean=0, std=1)))
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("ignore")
    ...     warnings.simplefilter("always", tv.ReliabilityWarning)
    ...     result = tv.form(model)
    >>> print(caught[0].message.code)
    several-design-points
    """

    # `announce` sets it on the instance, from where pickling restores it.
    code: str = "unclassified"
