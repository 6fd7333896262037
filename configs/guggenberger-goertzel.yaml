# Guggenberger et al., Phase-specific stimulation of the human brain with real-time measurement
# instead of prediction.
#
# The hot spot, the resting motor threshold, and then pulses at 120 % of it: at the peak of 4, 8,
# ... 40 Hz in random order, 3.5 to 4.5 s apart. Each frequency is one Fourier bin over the last
# 500 ms. Each block begins with `eegtrigd arm`, and `eegtrigd skip` ends the search.

stream: {type: EEG}
box: {kind: none}  # a dry run; put your trigger box here
delay_ms: 0        # measure it for your rig
# You dial each intensity. With kind magventure or magstim, and a port, the daemon sets it.
stimulator: {kind: manual}
emg: {channels: [APB]}  # your muscle's channel

# The paper's pair lay 1 cm in front of and behind C3. These are the nearest standard sites.
montage:
  weights: {FC3: 1, CP3: -1}
estimator: {name: goertzel, window_ms: 500}  # the bin is at the centre of each band
refractory_s: [3.5, 4.5]

blocks:
  - {name: search, hotspot: {start_pct_mso: 40}}
  - {name: rmt, threshold: {}}
  - name: main
    intensity_pct_rmt: 120
    target_phase_deg: 0
    # The paper's 800 pulses come to 20 for each participant and frequency.
    conditions:
      - {name: 4 Hz, band_hz: [2, 6], trials: 20}
      - {name: 8 Hz, band_hz: [6, 10], trials: 20}
      - {name: 12 Hz, band_hz: [10, 14], trials: 20}
      - {name: 16 Hz, band_hz: [14, 18], trials: 20}
      - {name: 20 Hz, band_hz: [18, 22], trials: 20}
      - {name: 24 Hz, band_hz: [22, 26], trials: 20}
      - {name: 28 Hz, band_hz: [26, 30], trials: 20}
      - {name: 32 Hz, band_hz: [30, 34], trials: 20}
      - {name: 36 Hz, band_hz: [34, 38], trials: 20}
      - {name: 40 Hz, band_hz: [38, 42], trials: 20}

# The paper gives no cap: put your study's here. The budget leaves room for the search.
safety: {min_interval_s: 3.5, max_pulses: 360, max_intensity_pct_mso: 80}
