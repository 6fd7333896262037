# One session. Check it with `eegtrigd check FILE --live`. docs/config.md has every key.

# The amplifier's LSL stream, by name, type or source_id. `check --live` lists those it finds.
stream:
  type: EEG
  # name: actiCHamp-1234
  # labels: [C3, FC1, FC5, CP1, CP5]  # every channel in order, if the stream names none
  # unit: V                           # if the stream states no unit, or a wrong one

# The signal is the centre minus the mean of the surround. Or give `weights: {C3: 1, Cz: -1}`.
montage:
  center: C3
  surround: [FC1, FC5, CP1, CP5]

band_hz: [8, 13]

# 0 is the positive peak, 90 the falling flank, 180 the trough, 270 the rising flank.
target_phase_deg: 180

# The pause after each pulse, or a range such as [3.5, 4.5].
refractory_s: 2

# Then wait for a moment at which the phase is sure, until this long after the last pulse. That
# about halves the phase error. It also selects strong bursts, and makes the intervals depend on the
# brain (docs/calibration.md). Leave it out to fire at the first target after the pause.
best_moment_within_s: 5

# Fire only while the rhythm is stronger than its median during calibration.
# power_threshold:
#   percentile: 50

# From the scalp to the sample's stamp, plus from the write to the magnetic pulse.
# Measure it for your rig (docs/rig.md): at 10 Hz, each millisecond is 3.6 degrees.
delay_ms: 0

# Fit the estimator and its error bar on the first minute, with the participant at rest.
calibration:
  seconds: 60

# `none` is a dry run: pulses are decided and recorded, but nothing is sent.
box:
  kind: none
# box:
#   kind: serial
#   port: /dev/serial/by-id/YOUR-BOX

# Every pulse must pass these. While the daemon runs they can only be tightened.
safety:
  min_interval_s: 1
  max_pulses: 1000
