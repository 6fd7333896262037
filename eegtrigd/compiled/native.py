"""The few machine-level operations that kernels need: atomics, C calls, the clock."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_CLOCK_MONOTONIC = time.CLOCK_MONOTONIC


def _c_call_returning(result: Any) -> Any:
    """Return an intrinsic that calls a C function with this result type, by its address."""

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = cgutils.unpack_tuple(builder, values[1])
            returns = ir.VoidType() if result is types.void else context.get_value_type(result)
            function = ir.FunctionType(returns, [value.type for value in unpacked])
            answer = builder.call(builder.inttoptr(values[0], function.as_pointer()), unpacked)
            return context.get_dummy_value() if result is types.void else answer

        return result(types.intp, types.unliteral(arguments)), generate

    return call


# call_*(address, (arguments...)) calls a C function. A struct is passed as a pointer to it.
call_void = _c_call_returning(types.void)
call_int32 = _c_call_returning(types.int32)
call_int64 = _c_call_returning(types.int64)
call_float = _c_call_returning(types.float64)


def _first_word(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Return a pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


@intrinsic
def load_acquire(typing_context: Any, cell: Any) -> Any:
    """Read the int64 `cell[0]`. All that the writing thread stored earlier is then visible too."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_first_word(context, builder, cell, values[0]), "acquire", 8)

    return types.int64(cell), generate


@intrinsic
def store_release(typing_context: Any, cell: Any, value: Any) -> Any:
    """Write `cell[0]`, an int64, after all earlier stores."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = _first_word(context, builder, cell, values[0])
        builder.store_atomic(values[1], word, "release", 8)
        return context.get_dummy_value()

    return types.void(cell, types.int64), generate


@intrinsic
def fence(typing_context: Any) -> Any:
    """Keep the compiler and the processor from moving memory accesses across this point."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def monotonic_s(typing_context: Any) -> Any:
    """Read CLOCK_MONOTONIC, which is LSL's clock and `time.monotonic`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, real = ir.IntType(64), ir.DoubleType()
        timespec = cgutils.alloca_once(builder, word, size=2)
        prototype = ir.FunctionType(ir.IntType(32), [ir.IntType(32), word.as_pointer()])
        gettime = cgutils.get_or_insert_function(builder.module, prototype, "clock_gettime")
        builder.call(gettime, [ir.IntType(32)(_CLOCK_MONOTONIC), timespec])
        seconds, nanoseconds = (
            builder.sitofp(builder.load(builder.gep(timespec, [word(part)])), real)
            for part in (0, 1)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, real(1e-9)))

    return types.float64(), generate
