"""What all compiled code shares: structs, the `kernel` decorator, and ways to call a kernel.

A kernel is a function that numba compiles to machine code. It keeps its state in structs, which
Python makes beforehand.
"""

import functools
import typing
from collections.abc import Callable
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, Self, TypeVar, cast, overload

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from eegtrigd.compiled.cache import cache_for
from eegtrigd.compiled.callees import KernelCompiler, KernelDispatcher

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Function = TypeVar("Function", bound=Callable[..., Any])

_SCALARS = {float: np.float64, int: np.int64, bool: np.bool_, complex: np.complex128}
# Without numba's runtime, code that would allocate does not compile.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
# These flags are enough to vectorise sums. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract"}


class Struct:
    """A C struct that Python and kernels share by reference, declared like a dataclass.

    A field is a float, int, bool, complex or Struct, or an array of fixed shape such as
    `Annotated[Floats, 4, 2]` or `Annotated[list[SomeStruct], 8]`. Methods are not carried over.
    """

    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        hints = typing.get_type_hints(cls, include_extras=True)
        fields = [(name, _field_type(hint)) for name, hint in hints.items() if name != "dtype"]
        cls.dtype = np.dtype(fields, align=True)

    @classmethod
    def new(cls, **values: Any) -> Self:
        """Return an instance that is all zeros apart from `values`."""
        instance = np.zeros(1, cls.dtype).view(np.recarray)[0]
        for name, value in values.items():
            instance[name] = value
        return cast(Self, instance)


AnyStruct = TypeVar("AnyStruct", bound=Struct)


def replaced(struct: AnyStruct, **values: Any) -> AnyStruct:
    """Return a copy of a struct, with these fields changed."""
    # `np.array` alone would share a struct's memory.
    copy = np.asarray(struct).reshape(1).copy().view(np.recarray)[0]
    for name, value in values.items():
        copy[name] = value
    return cast(AnyStruct, copy)


def as_dict(struct: Struct) -> dict[str, Any]:
    """Return a struct's fields as plain Python values. An inner struct becomes a tuple."""
    record: Any = struct
    values = (each.tolist() if isinstance(each, np.ndarray) else each for each in record.item())
    return dict(zip(record.dtype.names, values, strict=True))


def _field_type(hint: Any) -> Any:
    """Return the NumPy type for a field's annotation, with its shape if the field is an array."""
    if typing.get_origin(hint) is not Annotated:
        return _SCALARS.get(hint) or hint.dtype
    array, *shape = typing.get_args(hint)
    element = typing.get_args(array)[-1]
    if typing.get_origin(array) is list:
        return element.dtype, tuple(shape)
    return typing.get_args(element)[0] if typing.get_args(element) else element, tuple(shape)


def address_of(struct: Struct) -> int:
    """Return a struct's address. The caller must keep the struct alive while that is in use."""
    return int(np.frombuffer(cast(Any, struct), np.uint8).ctypes.data)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(
    *, fast_math: bool = False, on_its_own: bool = False
) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, fast_math: bool = False, on_its_own: bool = False) -> Any:
    """Compile a function on first use. It runs without the GIL and cannot allocate.

    As a rule it is compiled as a part of each kernel that calls it. With `on_its_own` it is
    compiled and cached once, which suits a large one. So is one with `fast_math`, whose sums must
    come out the same in every caller.
    """
    if function is None:
        return functools.partial(kernel, fast_math=fast_math, on_its_own=on_its_own)
    options = _OPTIONS | {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}
    dispatcher = CPUDispatcher if fast_math or on_its_own else KernelDispatcher
    options["fastmath"] = _FAST_MATH if fast_math else False
    compiled: Any = dispatcher(function, {}, options, pipeline_class=KernelCompiler)
    if not function.__closure__:  # the cache's key does not cover what a closure holds
        compiled._cache = cache_for(function, "jit")
    return compiled


def c_address(function: Callable[..., Any]) -> int:
    """Compile a kernel as a C function with its annotated types, and return its address.

    The loop reaches estimators and boxes this way, so only those in use are compiled.
    """
    return int(_c_function(function).address)


@functools.cache
def _c_function(function: Any) -> Any:
    hints = typing.get_type_hints(function.py_func)
    result = _numba_type(hints.pop("return"))
    signature = tuple(map(_numba_type, hints.values())), result
    options = _OPTIONS | {"fastmath": function.targetoptions["fastmath"]}
    compiled: Any = CFunc(function.py_func, signature, {}, options, pipeline_class=KernelCompiler)
    if not function.py_func.__closure__:
        # numba's cache does not tell a C function from the kernel of the same name.
        compiled._cache = cache_for(function.py_func, "c")
    compiled.compile()
    return compiled


def _numba_type(hint: Any) -> Any:
    return numba.void if hint is type(None) else numba.from_dtype(np.dtype(_field_type(hint)))


def field_views(struct: Struct) -> Any:
    """Return each field as an array that shares the struct's memory.

    A view is quicker to use than a look-up of the field. Write a scalar with `view[...] = value`.
    """
    whole: Any = np.asarray(struct)
    return SimpleNamespace(**{name: whole[name] for name in whole.dtype.names})


def compiled_for(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Compile a kernel for arguments like these, and return an entry point that checks no types."""
    entry: Callable[..., Any] = function.compile(tuple(map(function.typeof_pyval, arguments)))
    return entry


def bind_kernel(function: Any, *arguments: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """Return a compiled kernel with its first arguments fixed, like `functools.partial`.

    `then` holds examples of the arguments that each call will add.
    """
    # Structs are passed as plain bytes, since NumPy would describe every field at each call.
    plain = [
        np.asarray(each).reshape(1).view(np.uint8) if isinstance(each, np.void) else each
        for each in arguments
    ]
    return functools.partial(compiled_for(function, *arguments, *then), *plain)
