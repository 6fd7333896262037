"""Loads pylsl, which fails on import where its wheel has no liblsl."""

from typing import Any

from eegtrigd.errors import EegtrigdError


def load_pylsl() -> Any:
    try:
        import pylsl
    except (RuntimeError, OSError) as error:
        raise EegtrigdError(
            "The LSL library, liblsl, is missing or cannot be loaded. pylsl includes it only for "
            "x86-64 with glibc 2.35 or newer. Install it from "
            "https://github.com/sccn/liblsl/releases and set PYLSL_LIB to the path of liblsl.so."
        ) from error
    return pylsl
