# Guggenberger et al., Phase-specific stimulation of the human brain with real-time measurement
# instead of prediction.
#
# One frequency: the peak of a single Fourier bin over the last 500 ms, 3.5 to 4.5 s apart. The
# paper ran 4, 8, ... 40 Hz in random order. Run one session for each, with the band around it.

stream: {type: EEG}
box: {kind: none}  # a dry run; put your trigger box here
delay_ms: 0        # measure it for your rig

# The paper's pair lay 1 cm in front of and behind C3. These are the nearest standard sites.
montage:
  weights: {FC3: 1, CP3: -1}
band_hz: [10, 14]
estimator: {name: goertzel, window_ms: 500, frequency_hz: 12}
refractory_s: [3.5, 4.5]

# The paper's 800 pulses come to 20 for each participant and frequency.
conditions:
  - {name: peak, target_phase_deg: 0, trials: 20}

safety: {min_interval_s: 3.5, max_pulses: 20}
