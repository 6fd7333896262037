# Fedosov et al., Hardware-powered ultra low latency (HarPULL) rhythmic state dependent TMS
# technology.
#
# A hundred pulses at phases of the sensorimotor rhythm in steps of 20 degrees, in random order,
# at least 3 s apart. A Kalman filter tracks the ICA component that hand movement suppresses.
#
# First record alternating rest and hand movement, with the movement annotated, and fit the model:
#   eegtrigd calibrate fedosov-harpull.yaml RECORDING

stream: {type: EEG}
box: {kind: none}  # a dry run; put your trigger box here
delay_ms: 0        # measure it for your rig

montage:
  fit: ica
  channels: [C3, FC1, FC5, CP1, CP5]  # those of the paper's mapping experiment
  center: C3                          # the component takes its sign from this electrode
  movement_events: [movement]
band_hz: [8, 13]
estimator: kalman  # or kalman-pink, which also models the 1/f background
calibration: {model: fedosov-model.json}
refractory_s: 3

# The paper found deeper modulation, afterwards, in the strongest 55 % of its trials.
# power_threshold: {percentile: 45}

conditions:
  - {name: sweep, target_phase_deg: {step_deg: 20}, trials: 100}

safety: {min_interval_s: 3, max_pulses: 100}
