from pathlib import Path

from eegtrigd.engine.holds import Hold


def test_the_manual_explains_every_reason_for_not_firing():
    page = (Path(__file__).parents[1] / "docs/troubleshooting.md").read_text("utf-8")
    keywords = [hold.name.lower() for hold in Hold if hold != Hold.NONE]
    assert [keyword for keyword in keywords if f"`{keyword}`" not in page] == []
