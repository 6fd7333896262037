"""The box for dry runs: pulses are decided and recorded, and go nowhere."""

from eegtrigd.boxes.interface import Box, BoxDriver
from eegtrigd.engine.output import Port


class NoBox(Box):
    """A box whose port has no `send` function, so that the loop writes nothing."""

    def __init__(self) -> None:
        self.port = Port.new()


DRIVER = BoxDriver(open=lambda settings, safety: NoBox(), check_present=lambda settings: None)
