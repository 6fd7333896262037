# Does a train of bursts change the MEP, and does that depend on the phase of the mu rhythm? The
# design follows Zrenner et al. (2018, Brain Stimulation 11:374). The numbers are only an example.
#
# MEPs are measured before, and at three times after, 200 triplets at 100 Hz. Run one session for
# each arm of the study, with `study_arm` and the bursts' target changed. Then pool the sessions:
#   eegtrigd report sessions/* --out study
#
# No published safety table covers 100 Hz, and many stimulators cannot recharge that fast. The
# limits under `safety` must come from your own safety review.

stream: {type: EEG}
box: {kind: none}  # a dry run; put your trigger box here
delay_ms: 0        # measure it for your rig
# You dial each intensity. With kind magventure, and a port, the daemon sets it.
stimulator: {kind: manual}
emg: {channels: [APB]}  # your muscle's channel

study_arm: trough
montage: c3-hjorth
band_hz: [8, 13]

# The measurement, which every block without conditions of its own takes.
conditions:
  - {name: probe, target_phase_deg: any, intensity_pct_rmt: 120, trials: 40}
refractory_s: [4, 6]

blocks:
  - {name: search, hotspot: {start_pct_mso: 40}}
  - {name: rest, rest_s: 120, calibrate: true}
  - {name: rmt, threshold: {}}
  - {name: pre}
  # For a control with the same pulse times at any phase, put `times_from: FOLDER` of an earlier
  # session in place of this block's refractory_s and conditions.
  - name: bursts
    intensity_pct_rmt: 80
    train: {pulses: 3, interval_ms: 10}
    refractory_s: 1
    conditions:
      - {name: triplet, target_phase_deg: 180, trials: 200}
  - {name: post-0, compare_to: pre, not_before: {block: bursts, after_s: 0}}
  - {name: post-15, compare_to: pre, not_before: {block: bursts, after_s: 900}}
  - {name: post-30, compare_to: pre, not_before: {block: bursts, after_s: 1800}}

safety:
  min_interval_s: 1
  max_pulses: 900
  max_intensity_pct_mso: 80
  max_train_pulses: 3
  min_train_interval_ms: 10
