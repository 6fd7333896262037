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


def test_a_warning_that_replaces_another_is_recorded_in_its_own_right():
    logbook, recorded = Logbook(), []
    logbook.incident = recorded.append
    for message in ("One.", "Two."):
        logbook.warn_while("kept up to date", message)
        logbook.warn_anew("dose", f"Dose {message}")
    assert recorded == ["One.", "Dose One.", "Dose Two."]
