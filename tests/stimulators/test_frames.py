"""The bytes here are those that the open clients send and decode: MagPy, MAGIC and magicpy."""

import string

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from eegtrigd.config.stimulator import StimulatorConfig
from eegtrigd.errors import ConfigError
from eegtrigd.stimulators.magstim import Magstim
from eegtrigd.stimulators.magventure import MagPro, crc8
from eegtrigd.stimulators.protocol import Report


def magstim(**settings):
    return Magstim(StimulatorConfig(kind="magstim", port="sim", **settings))


def checked(body):
    return body + bytes([255 - sum(body) % 256])


def spelled(*frames):
    return [frame.hex(" ").upper() for frame in frames]


def every_frame(protocol):
    frames = [*protocol.greeting, *protocol.farewell, *protocol.enable, protocol.disable]
    frames += filter(None, [protocol.status, protocol.temperature, protocol.keep_alive])
    frames += [frame for turn in protocol.routine for frame in turn]
    return frames + [protocol.set_intensity(pct) for pct in range(101)]


def test_magstim_requests():
    unit, rapid = magstim(), magstim(model="rapid", unlock_code="1234-12345678-12")
    assert spelled(*unit.greeting, *unit.farewell) == [
        "51 40 6E", "45 41 79", "46 40 79", "58 40 67", "52 40 6D",
    ]  # fmt: skip
    assert spelled(unit.set_intensity(50), unit.enable[-1]) == ["40 30 35 30 2A", "45 42 78"]
    assert spelled(unit.status, rapid.status) == ["4A 40 75", "5C 40 63"]
    assert spelled(unit.keep_alive, rapid.keep_alive) == ["51 40 6E", "78 40 47"]
    assert rapid.greeting[:2] == (unit.disable, checked(b"Q1234-12345678-12"))


def test_magstim_replies():
    short = bytes.fromhex("51 89 25 40 89 36 45 89 31 45 53 67")
    *others, read, heat = magstim().read(short + b"\x4a\x89030030010\x75?\x46\x89240240\x04")
    assert others == [Report()] * 4
    assert (read.answer, read.enabled, read.intensity_pct) == (True, False, 30)
    assert "power B at 30" in read.problem and heat == Report(temperature_c=24)


@pytest.mark.parametrize(
    ("status", "enabled", "ready", "problem"),
    [
        (0x89, False, False, ""),
        (0x8A, True, False, ""),
        (0x8C, True, True, ""),
        (0x81, False, False, "has no coil"),
        (0x99, False, False, "says: replace coil"),
        (0xA9, False, False, "reports an error"),
        (0xE9, False, False, "reports a fatal error"),
    ],
)
def test_magstim_status(status, enabled, ready, problem):
    (report,) = magstim().read(checked(b"J%c050000000" % status))
    assert (report.enabled, not report.waiting_for) == (enabled, ready)
    assert report.problem.split(".")[0] == problem


@given(st.sampled_from([17, 18, 20]).flatmap(lambda n: st.text("0189", min_size=n, max_size=n)))
def test_a_rapids_reply_is_read_at_each_length_and_byte_by_byte(digits):
    unit, reply = magstim(model="rapid"), checked(b"\\\x8c\x38" + digits.encode())
    reports = [report for byte in reply * 2 for report in unit.read(bytes([byte]))]
    assert [report.intensity_pct for report in reports] == [int(digits[:3])] * 2


@pytest.mark.parametrize(("rapid_status", "words"), [(0x18, "coil"), (0x28, "supply")])
def test_a_rapid_is_not_ready_without_its_coil_and_supply(rapid_status, words):
    (report,) = magstim(model="rapid").read(checked(b"\\\x8c%c050" % rapid_status + b"0" * 14))
    assert words in report.waiting_for


def test_magpro_requests():
    unit = MagPro()
    assert crc8(b"123456789") == 0xA1
    assert spelled(unit.status, unit.set_intensity(50), unit.enable[-1], unit.disable) == [
        "FE 01 05 3F FF", "FE 02 01 32 C6 FF", "FE 02 02 01 CF FF", "FE 02 02 00 91 FF",
    ]  # fmt: skip


MAGPRO_REPLIES = bytes.fromhex(
    "FE 09 00 34 00 04 D2 18 3C 32 00 15 FF  FE 04 01 32 00 34 C1 FF"
    "FE 04 03 18 3C 24 C5 FF  FE 04 02 44 00 34 77 FF"
)


def magpro_reply(*body):
    return bytes([0xFE, len(body), *body, crc8(bytes(body)), 0xFF])


def test_magpro_replies():
    setup = {"mode": "standard", "waveform": "biphasic", "coil": "type 60"}
    whole = setup | {"serial number": "1234"}
    assert MagPro().read(MAGPRO_REPLIES) == [
        Report(answer=True, enabled=True, intensity_pct=50, setup=whole, temperature_c=24),
        Report(enabled=True, intensity_pct=50),
        Report(enabled=False, setup=setup, temperature_c=24),
        Report(enabled=True, didt_a_per_us=68),
    ]


@pytest.mark.parametrize(
    ("flags", "train", "words"),
    [(0x26, 0, "twin"), (0x27, 0, "dual"), (0x2C, 0, "burst"), (0x24, 1, "train")],
)
def test_a_magpro_with_several_pulses_is_refused(flags, train, words):
    (report,) = MagPro().read(magpro_reply(5, flags, 0, 0, 0, 24, 60, 50, 0, 0, 0, 0, 0, 1, train))
    assert words in report.problem


def test_a_real_magpros_notice_with_no_current_is_no_pulse():
    (report,) = MagPro().read(bytes.fromhex("FE 04 02 00 00 1C 39 FF"))
    assert report.didt_a_per_us is None


def test_a_magpros_menus_and_its_report_of_a_train():
    frames = [
        magpro_reply(9, 0, 1, 0, 1, 1, 0, 0, 0, 0),
        magpro_reply(8, 2, 0, 0x24),
        magpro_reply(8, 2, 1, 0x34),
    ]
    menu, idle, train = MagPro().read(b"".join(frames))
    assert menu.setup == {"current direction": "reverse"}
    assert idle == Report() and "train of its own" in train.problem


def test_no_damaged_byte_makes_a_magpro_say_something_else():
    true = MagPro().read(MAGPRO_REPLIES)
    for at in range(13):
        for value in set(range(256)) - {MAGPRO_REPLIES[at]}:
            damaged = MAGPRO_REPLIES[:at] + bytes([value]) + MAGPRO_REPLIES[at + 1 :]
            assert MagPro().read(damaged) == true[1:]


@given(st.binary(max_size=40))
def test_any_bytes_are_survived(data):
    body = data[:30] or b"\0"
    for unit, valid in [(MagPro(), magpro_reply(*body)), (magstim(), checked(b"J\x89" + data[:9]))]:
        unit.read(valid + data + b"\0" * 40)
        *_, report = unit.read(MAGPRO_REPLIES + checked(b"F\x89240240"))
        assert report.didt_a_per_us == 68 or report.temperature_c == 24


def test_no_magpro_frame_fires():
    frames = every_frame(MagPro())
    assert all(frame.rfind(0xFE, 0, -2) == 0 and frame[2] not in (3, 4) for frame in frames)


@given(st.integers() | st.floats() | st.binary() | st.text() | st.booleans())
def test_nothing_but_an_intensity_can_be_put_in_a_frame(value):
    for unit in (MagPro(), magstim()):
        try:
            frame = unit.set_intensity(value)
        except ValueError:
            continue
        assert frame in every_frame(unit)


def group(size):
    return st.text(
        st.sampled_from("EEEHJrp" + string.hexdigits + "xyz"), min_size=size, max_size=size
    )


FIRES = [checked(bytes([0x45, byte])) for byte in range(256) if byte & 8]


@given(st.tuples(group(4), group(8), group(2)).map("-".join) | st.text())
@example("1234-1EHr5678-12")
@example("EJp4-12345678-12")
def test_no_magstim_frames_fire_from_any_byte_on_whatever_the_unlock_code(code):
    try:
        frames = every_frame(magstim(model="rapid", unlock_code=code))
    except (ConfigError, ValueError):
        return
    frames += every_frame(magstim())
    assert {frame[0] for frame in frames} <= set(b"@EFJQRX\\x")
    streams = [first + second for first in set(frames[:10]) for second in set(frames)]
    sent = b"\0\0".join(streams)
    assert not any(fire in sent for fire in FIRES)
