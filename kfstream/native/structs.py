"""Structs that Python and compiled code share.

A kernel receives a struct as one pointer and reads its fields by name. Passing the same arrays one
by one, or in a tuple, costs more than a filter step.

A struct is a run of 8-byte words: first an address and a shape for each array, and an address for
each nested struct; then the numbers; then, for a `Record`, the contents of its inline arrays.
"""

import ctypes
import hashlib
import inspect
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar, get_args

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.typing import templates
from numba.extending import NativeValue, intrinsic, lower_setattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Matrices = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Ints = Annotated[NDArray[np.int64], types.int64[::1]]
IntMatrix = Annotated[NDArray[np.int64], types.int64[:, ::1]]

_WORD = ir.IntType(64)


def _digest_sources() -> str:
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for folder in ("native", "estimators", "timeline"):
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


# Numba's cache notices a change to the cached function's own file only. With this digest in every
# struct's type name, a change to any kernel is a new signature, and stale code is never loaded.
SOURCE_DIGEST = _digest_sources()


class StructType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        super().__init__(f"{name}@{SOURCE_DIGEST}")


def numba_type(annotation: Any) -> Any:
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if isinstance(annotation, type) and issubclass(annotation, Struct):
        return annotation.native_type
    return get_args(annotation)[1]


def _address_of(array: NDArray[Any]) -> int:
    try:
        return ctypes.addressof(
            ctypes.c_char.from_buffer(array.data)
        )  # a quarter of the time of NumPy's own way
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.ctypes.data


def _number_field(word: int, is_float: bool) -> property:
    def get(self: "Struct") -> Any:
        return self.words.view(np.float64).item(word) if is_float else self.words.item(word)

    def put(self: "Struct", value: Any) -> None:
        if is_float:
            self.words.view(np.float64)[word] = value
        else:
            self.words[word] = value

    return property(get, put)


class _PointerField:
    """It has no `__get__`, so reading it finds the referent in the struct's `__dict__` at full speed."""

    def __init__(self, name: str, word: int, kind: Any) -> None:
        self._name, self._word = name, word
        self._dtype = None if isinstance(kind, StructType) else np.dtype(str(kind.dtype))

    def __set__(self, struct: "Struct", value: Any) -> None:
        if self._dtype is None:
            struct.words[self._word] = value.address
        else:
            value = np.ascontiguousarray(value, self._dtype)
            for word, number in enumerate((_address_of(value), *value.shape), self._word):
                struct.words[word] = number
        struct.__dict__[self._name] = value


class Struct:
    """Subclass this and annotate the fields: `int`, `float`, an array type above, or another struct."""

    native_type: ClassVar[StructType]
    first_number: ClassVar[int]
    size: ClassVar[int]

    def __init_subclass__(cls) -> None:
        declared = {
            name: numba_type(annotation)
            for base in reversed(cls.__mro__[:-2])
            for name, annotation in inspect.get_annotations(base).items()
        }
        numbers = {name: kind for name, kind in declared.items() if isinstance(kind, types.Number)}
        fields, word = {}, 0
        for name, kind in declared.items():
            if name not in numbers:
                fields[name] = (kind, word)
                setattr(cls, name, _PointerField(name, word, kind))
                word += 1 + getattr(kind, "ndim", 0)
        cls.first_number = word
        for name, kind in numbers.items():
            fields[name] = (kind, word)
            setattr(cls, name, _number_field(word, kind == types.float64))
            word += 1
        cls.size = word
        cls.native_type = StructType(cls.__name__, fields)

    def __init__(self, spare_words: int = 0) -> None:
        self.words = np.zeros(self.size + spare_words, np.int64)
        self.address: int = _address_of(self.words)

    @classmethod
    def column(cls, number: str) -> int:
        """Where a number lies among the numbers, and so in a record's image."""
        return cls.native_type.fields[number][1] - cls.first_number


class Record(Struct):
    """A struct whose numbers and inline arrays are one run of words, its `image`, so a loop copies it."""

    image: Ints

    def __init__(self, **shapes: tuple[int, ...]) -> None:
        self.dtype = self._image_dtype(tuple(shapes.items()))
        super().__init__(sum(math.prod(shape) for shape in shapes.values()))
        self.image = self.words[self.first_number :]
        word = self.size
        for name, shape in shapes.items():
            inline = self.words[word : word + math.prod(shape)]
            setattr(self, name, inline.view(self.dtype[name].base).reshape(shape))
            word += len(inline)

    def offset(self, name: str) -> int:
        """Where a field starts in the image."""
        return int(self.dtype.fields[name][1]) // 8  # type: ignore[index]

    @classmethod
    @cache
    def _image_dtype(cls, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> np.dtype[np.void]:
        fields = cls.native_type.fields
        numbers = [(name, str(kind)) for name, (kind, word) in fields.items() if word >= cls.first_number]
        return np.dtype([*numbers, *((name, str(fields[name][0].dtype), shape) for name, shape in shapes)])


AnyStruct = TypeVar("AnyStruct", bound=Struct)


def finder(struct: type[AnyStruct]) -> Callable[[int], AnyStruct]:
    """A function for kernels that gives the struct at an address."""

    def typer(typing_context: Any, address: Any) -> Any:
        return struct.native_type(types.int64), lambda context, builder, signature, args: builder.inttoptr(
            args[0], _WORD.as_pointer()
        )

    return intrinsic(typer)  # type: ignore[no-any-return]


@register_model(StructType)
class _StructModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, struct: StructType) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


@templates.infer_getattr
class _StructAttributes(templates.AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][0] if name in struct.fields else None


def _word_pointer(builder: Any, struct: Any, word: int, holding: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(word)]), holding.as_pointer())


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    strides = [_WORD(8)]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=_WORD(8), meminfo=None)
    return array._getvalue()


def _read_field(context: Any, builder: Any, struct_type: StructType, struct: Any, name: str) -> Any:
    kind, word = struct_type.fields[name]

    def unchanging(word: int, holding: Any) -> Any:
        """Only Python sets addresses and shapes, so a kernel need not read them again after each store."""
        loaded = builder.load(_word_pointer(builder, struct, word, holding))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        if holding == _WORD:
            loaded.set_metadata("range", builder.module.add_metadata([_WORD(0), _WORD(1 << 40)]))
        return loaded

    if isinstance(kind, types.Number):
        return builder.load(_word_pointer(builder, struct, word, context.get_value_type(kind)))
    if isinstance(kind, StructType):
        return unchanging(word, context.get_value_type(kind))
    data = unchanging(word, context.get_value_type(kind.dtype).as_pointer())
    return array_at(context, builder, kind, data, [unchanging(word + 1 + i, _WORD) for i in range(kind.ndim)])


def _write_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct_type, given = signature.args
    kind, word = struct_type.fields[name]
    value = context.cast(builder, args[1], given, kind)
    builder.store(value, _word_pointer(builder, args[0], word, value.type))


def _unbox_struct(struct_type: StructType, address: Any, context: Any) -> Any:
    """Python passes a struct's address, which spares a look-up in each call."""
    return NativeValue(context.builder.inttoptr(context.pyapi.long_as_longlong(address), _WORD.as_pointer()))


imputils.lower_getattr_generic(StructType)(_read_field)
lower_setattr_generic(StructType)(_write_field)
unbox(StructType)(_unbox_struct)
