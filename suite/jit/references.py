"""Lets kernels take a named tuple by reference.

Numba passes a tuple as all its scalars, about seven for each array. A work space of 150 arrays then makes every call
slow, and far slower to compile. A class that is marked here is laid out once, where Python calls a kernel, and from
there on is a pointer. Kernels can read its fields by name, but cannot build one, unpack one or return one.
"""

from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

Class = TypeVar("Class", bound=type)


class Reference(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        # Kernels are cached by the names of their types, so the name says where each field is.
        layout = ", ".join(f"{field}: {kind}" for field, kind in fields.items())
        super().__init__(f"{name}({layout})")


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        layout = ir.LiteralStructType([manager.lookup(kind).get_value_type() for kind in reference.fields.values()])
        super().__init__(manager, reference, layout.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> types.Type | None:  # type: ignore[override]
        return reference.fields.get(name)


def _load(builder: Any, pointer: Any) -> Any:
    """Scalar by scalar, each marked as unchanging, so that loops need not read it again."""
    kind = pointer.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(pointer)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = ir.Constant(kind, None)
    for at in range(len(kind)):
        value = builder.insert_value(value, _load(builder, cgutils.gep_inbounds(builder, pointer, 0, at)), at)
    return value


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    return _load(builder, cgutils.gep_inbounds(builder, pointer, 0, list(reference.fields).index(name)))


@unbox(Reference)
def _lay_out(reference: Reference, given: Any, boxing: Any) -> NativeValue:
    """The dispatcher has checked every type, and the caller keeps the tuple alive."""
    builder, python = boxing.builder, boxing.pyapi
    layout = cgutils.alloca_once(builder, boxing.context.get_value_type(reference).pointee)
    for at, kind in enumerate(reference.fields.values()):
        item = python.tuple_getitem(given, at)
        place = cgutils.gep_inbounds(builder, layout, 0, at)
        if isinstance(kind, types.Array):
            python.numba_array_adaptor(item, builder.bitcast(place, python.voidptr))
        else:
            builder.store(boxing.unbox(kind, item).value, place)
    return NativeValue(layout)


def by_reference(named_tuple: Class) -> Class:
    @typeof_impl.register(named_tuple)
    def _type_of(value: Any, _: Any) -> Reference:
        return Reference(named_tuple.__name__, dict(zip(value._fields, map(numba.typeof, value), strict=True)))

    return named_tuple
