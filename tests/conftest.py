import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


from eegtrigd.sources.liblsl import use_loopback

os.environ.pop("LSLAPICFG", None)  # each of pytest's workers sees its own streams only
use_loopback()  # before anything loads liblsl


@pytest.fixture(autouse=True)
def own_control_socket(tmp_path_factory, monkeypatch):
    """No test may reach a daemon that is really running on this machine."""
    monkeypatch.setenv("EEGTRIGD_SOCKET", str(tmp_path_factory.mktemp("socket") / "s"))


pytest.register_assert_rewrite("eegtrigd.plugin.contract")
