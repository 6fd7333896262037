from eegtrigd.session.io_interfaces import Logbook


def test_each_warning_stands_beside_the_others_until_its_own_topic_is_withdrawn():
    logbook = Logbook()
    for message in ("One.", "Two.", "One."):
        logbook.warn(message)
    logbook.warn_while("delay", "Three.")
    logbook.warn_while("delay", "Four.")
    assert logbook.warnings == ["One.", "Two.", "Four."]
    logbook.warn_while("delay", None)
    assert logbook.warnings == ["One.", "Two."]
