"""The value of an expression that is neither random nor a function of time."""

from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from tvreliab.graph.compat import Tensor
from tvreliab.graph.markers import Marker
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import is_random
from tvreliab.numeric.arrays import Array


def present_value(tensor: Tensor) -> Array | None:
    """The value of `tensor` with the present `pm.Data`. None if it is random or varies in time."""
    for variable in ancestors([tensor]):
        node = variable.owner
        if node is None:
            if not isinstance(variable, Constant | SharedVariable):
                return None  # a placeholder, such as an argument inside a `pm.CustomDist`
        elif is_random(node) or isinstance(node.op, Marker):
            return None
    return evaluate([tensor])[0]


def fixed_value(tensor: Tensor) -> Array | None:
    """The value of `tensor` if it follows from numbers alone, so that no data can change it."""
    if any(isinstance(variable, SharedVariable) for variable in ancestors([tensor])):
        return None
    return present_value(tensor)
