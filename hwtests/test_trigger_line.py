import signal

import numpy as np
import pytest


def test_the_line_is_quiet_on_open_kill_reopen_and_close(rig, latency):
    lines_uv = {"at rest": rig.take_line_uv()}
    for step, act in [
        ("opening", rig.start),
        ("a kill", lambda: rig.end(signal.SIGKILL)),
        ("opening after a kill", rig.start),
        ("closing", lambda: rig.end(signal.SIGTERM)),
    ]:
        act()
        rig.listen(0.3)
        lines_uv[step] = rig.take_line_uv()
    rest_uv = np.median(lines_uv["at rest"])
    swings = {step: np.abs(uv - rest_uv).max() / latency.height_uv for step, uv in lines_uv.items()}
    print("Largest swing, in pulse heights:", {step: f"{it:.3f}" for step, it in swings.items()})
    assert [step for step, swing in swings.items() if not swing < 0.2] == []


def test_each_row_of_the_table_is_one_pulse_on_the_line(phantom_run):
    assert all(phantom_run.pulses)
    assert phantom_run.rising_edges == len(phantom_run.rows)


def test_pulses_have_the_configured_width(phantom_run, rig_config, latency):
    wanted_ms, sample_ms = rig_config.box.pulse_width_ms(), 1000 / latency.rate_hz
    widths_ms = [1000 * pulse.width_s for pulse in phantom_run.pulses if pulse]
    print(f"Width: {min(widths_ms):.2f} to {max(widths_ms):.2f} ms, for {wanted_ms:g}")
    assert wanted_ms >= 3 * sample_ms, "To be measured, box.width_ms must span 3 samples."
    assert np.median(widths_ms) == pytest.approx(wanted_ms, abs=sample_ms + 0.3)


def test_the_loop_delay_is_steady_and_is_the_one_in_the_config(latency, rig_config):
    sample_ms = 1000 / latency.rate_hz
    lower_ms, upper_ms = np.percentile(latency.delays_ms, [25, 75])
    print(f"Delay: {latency.delay_ms():.2f} ms, quartiles {lower_ms:.2f} and {upper_ms:.2f}")
    assert upper_ms - lower_ms < sample_ms + 1
    # The config also holds the stimulator's own delay, for which a millisecond is allowed.
    assert -sample_ms <= rig_config.delay_ms - latency.delay_ms() <= sample_ms + 1
