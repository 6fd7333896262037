"""Phase-locked TMS from live EEG. The public Python interface is `eegtrigd.client` alone."""

__version__ = "0.1.0"
