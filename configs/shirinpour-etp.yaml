# Shirinpour et al., Experimental evaluation of methods for real-time EEG phase-specific
# transcranial magnetic stimulation.
#
# Nine blocks at the alpha peak: three estimators over each of three regions, with three minutes of
# training before each block of ETP, and five minutes of rest at the start and the end. The paper
# drew the order of the regions, and of the estimators within each. Reorder the blocks likewise.

stream: {type: EEG}
box: {kind: none}  # the paper too only marked the triggers, to keep the EEG free of artefacts
delay_ms: 0        # measure it for your rig

band_hz: [8, 13]
refractory_s: 2

# The paper's blocks lasted five minutes, which is about this many triggers.
conditions:
  - {name: peak, target_phase_deg: 0, trials: 140}

# Each montage is a centre minus its eight neighbours. The paper's text does not list the
# electrodes; docs/config.md has ours. The estimators' defaults are the paper's values, except
# that it ran ar at 500 Hz, where order 30 is `order: 60` here.
blocks:
  # A calibration fits all nine rhythms. This first one lets every block run on a fitted model.
  - {name: start, rest_s: 300, calibrate: true}

  - {name: frontal-fft, montage: left-prefrontal, estimator: fft}
  - {name: frontal-ar, montage: left-prefrontal, estimator: &ar {name: ar, order: 60}}
  - {name: frontal-training, rest_s: 180, calibrate: true}
  - {name: frontal-etp, montage: left-prefrontal, estimator: etp}

  - {name: motor-fft, montage: left-motor, estimator: fft}
  - {name: motor-ar, montage: left-motor, estimator: *ar}
  - {name: motor-training, rest_s: 180, calibrate: true}
  - {name: motor-etp, montage: left-motor, estimator: etp}

  - {name: occipital-fft, montage: left-occipital, estimator: fft}
  - {name: occipital-ar, montage: left-occipital, estimator: *ar}
  - {name: occipital-training, rest_s: 180, calibrate: true}
  - {name: occipital-etp, montage: left-occipital, estimator: etp}

  - {name: end, rest_s: 300}

safety: {min_interval_s: 2, max_pulses: 1260}
