import contextlib

import pytest

from tests.boxes.board import PluggedBoard
from tests.boxes.support import Pty


@pytest.fixture
def pty():
    with contextlib.closing(Pty()) as port:
        yield port


@pytest.fixture
def plugged(pty):
    with contextlib.closing(PluggedBoard(pty)) as board:
        yield board
