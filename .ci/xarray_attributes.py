"""A mypy plugin that makes an unknown attribute of a Dataset or a DataArray an error.

xarray lets `dataset.pf` stand for `dataset["pf"]`, so mypy would accept any misspelt method. The
package always uses the brackets.
"""

from functools import partial

from mypy.errorcodes import ATTR_DEFINED
from mypy.plugin import AttributeContext, Plugin
from mypy.types import Type

# mypy names an attribute after the class whose `__getattr__` would supply it.
_SUPPLIERS = ("xarray.core.common.AttrAccessMixin", "xarray.core.common.TreeAttrAccessMixin")


def _refuse(name: str, context: AttributeContext) -> Type:
    message = f'"{context.type}" has no attribute "{name}"; for a variable, write ["{name}"]'
    context.api.fail(message, context.context, code=ATTR_DEFINED)
    return context.default_attr_type


class _XarrayAttributes(Plugin):
    def get_attribute_hook(self, fullname: str):
        owner, _, name = fullname.rpartition(".")
        if owner in _SUPPLIERS and not name.startswith("_"):
            return partial(_refuse, name)
        return None


def plugin(version: str) -> type[Plugin]:
    return _XarrayAttributes
