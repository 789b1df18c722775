"""Find the model that an analysis is about, and its limit states and processes by name."""

from typing import Literal, NamedTuple, TypeAlias

import pymc as pm

from tvreliab.errors import ModelError, OptionError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.hints import Model, Name, PyMCModel

Role: TypeAlias = Literal["process", "limit state", "other"]


class Several(tuple[str, ...]):
    """The names of limit states, to be taken as one series system.

    It is a class of its own because a plain tuple from a user is a mistake, and is refused.
    """


LimitStateChoice: TypeAlias = Name | Several | None  # None chooses them all


class NamesByRole(NamedTuple):
    processes: list[str]
    limit_states: list[str]


def model_of(model: object) -> Model:
    """The model that was passed, or for None the one whose `with` block is open."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise OptionError("There is no model: pass one, or call this inside its `with` block.")
    if not isinstance(model, pm.Model):
        raise OptionError(
            f"model must be a pm.Model, not {type(model).__name__}. Inside a `with` block, name "
            "the other arguments, as in period=50."
        )
    return model


def role_of(variable: Tensor) -> Role:
    inner = mk.unnamed(variable)
    if mk.is_marked(inner, mk.Process):
        return "process"
    return "limit state" if mk.is_marked(inner, mk.LimitState) else "other"


def roles(model: PyMCModel | None) -> NamesByRole:
    """The names of the processes, and of the limit states."""
    by_name = {variable.name: role_of(variable) for variable in model_of(model).deterministics}
    return NamesByRole(
        processes=[name for name, role in by_name.items() if role == "process"],
        limit_states=[name for name, role in by_name.items() if role == "limit state"],
    )


def limit_states(model: Model, choice: LimitStateChoice = None) -> dict[str, Tensor]:
    """The chosen limit states by name. One that has several names goes by its first."""
    by_marker: dict[Tensor, Tensor] = {}
    for variable in model.deterministics:
        if role_of(variable) == "limit state":
            by_marker.setdefault(mk.unnamed(variable), variable)
    states = {str(variable.name): variable for variable in by_marker.values()}
    if not states:
        raise ModelError(
            "The model has no limit state. Add tv.limit_state(name, g), with failure when g <= 0."
        )
    if isinstance(choice, Several):
        return {name: states[name] for name in choice}
    if choice is None:
        return states
    name = getattr(choice, "name", None) or choice  # a limit state serves as well as its name
    if not (isinstance(name, str) and name in states):
        raise OptionError(f"There is no limit state {name!r}. The model has: {', '.join(states)}.")
    return {name: states[name]}


def limit_state_names(model: Model) -> list[str]:
    return list(limit_states(model))
