"""Quick ways from Python to structs and kernels, for what is done many times a second."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from eegtrigd.compiled.kernels import Struct


def field_views(struct: Struct) -> Any:
    """Return each field as an array that shares its memory. Write a single one with `[...] =`."""
    whole: Any = np.asarray(struct)
    return SimpleNamespace(**{name: whole[name] for name in whole.dtype.names})


def compiled_for(function: Any, *arguments: Any) -> Callable[..., Any]:
    """Compile a kernel for arguments like these, and return it without its check of their types."""
    entry: Callable[..., Any] = function.compile(tuple(map(function.typeof_pyval, arguments)))
    return entry


def bind_kernel(function: Any, *arguments: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """Fix a kernel's first arguments. `then` are examples of those that each call will add."""
    # As plain bytes, since NumPy would describe every field of a struct at each call.
    plain = [
        np.asarray(each).reshape(1).view(np.uint8) if isinstance(each, np.void) else each
        for each in arguments
    ]
    return functools.partial(compiled_for(function, *arguments, *then), *plain)
