"""Phase-locked TMS from live EEG.

The public Python interface is the three functions here, `eegtrigd.client` and `eegtrigd.plugin`.
docs/python.md describes it. Everything else may change.
"""

__version__ = "0.1.0"
__all__ = ["load_config", "open_session", "replay_recording"]

TYPE_CHECKING = False  # importing `typing` for it would slow `eegtrigd disarm`
if TYPE_CHECKING:
    from eegtrigd.api import load_config, open_session, replay_recording


def __getattr__(name: str) -> object:
    """Import them on first use, since they bring pandas and the compiler with them."""
    if name not in __all__:
        raise AttributeError(f"module 'eegtrigd' has no attribute {name!r}")
    import importlib

    return getattr(importlib.import_module("eegtrigd.api"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
