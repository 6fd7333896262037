"""The contract tests ship with the package, so that plug-ins can run them too."""

from eegtrigd.plugin.contract import *  # noqa: F403
