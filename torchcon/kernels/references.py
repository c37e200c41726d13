"""Teaches Numba to pass a named tuple by its address.

Numba passes a tuple by value, seven words for each array in it. With dozens of arrays, that takes longer than a small
problem's arithmetic, and most of the time to compile. Importing this module imports Numba.
"""

from typing import Any

from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate

from torchcon.kernels.spans import lightened


class Reference(types.Type):
    """The address of a tuple. Its fields can be read; those of the ``nested`` classes become references in turn."""

    def __init__(self, target: Any, nested: frozenset[type]) -> None:
        self.target, self.nested = target, nested
        super().__init__(f"&{target.instance_class.__module__}.{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.target else None

    def field(self, name: str) -> tuple[int, Any]:
        index = self.target.fields.index(name)
        return index, passed_as(self.target.types[index], self.nested)


def passed_as(kind: Any, referenced: frozenset[type]) -> Any:
    """The type as which a helper gets a value."""
    return Reference(kind, referenced) if getattr(kind, "instance_class", None) in referenced else lightened(kind)


@extending.register_model(Reference)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        """A tuple never changes. Told so, LLVM reads an array's address once, and not again after every store."""
        value.add_attribute("noalias")
        return value


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name)[1] if name in kind.target.fields else None


@extending.lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    index, own = kind.field(name)
    place = cgutils.gep_inbounds(builder, address, 0, index)
    return place if isinstance(own, Reference) else context.cast(builder, builder.load(place), kind.target[index], own)


@extending.lower_cast(types.BaseTuple, Reference)
def _take_address(context: Any, builder: Any, _: Any, kind: Reference, value: Any) -> Any:
    return cgutils.alloca_once_value(builder, value)
