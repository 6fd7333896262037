# Stefanou et al. (2019), Brain state-dependent brain stimulation with real-time
# electroencephalography-triggered transcranial magnetic stimulation. doi:10.3791/59711
#
# Rest, the hot spot and the resting motor threshold. Then a hundred pulses each at the peak, the
# trough and a random phase of the mu rhythm: at 110 % of that threshold, interleaved, about 3 s
# apart, above a constant power threshold, and with the coil on its target. The report has MEPs and
# TEPs. Each block begins with `eegtrigd arm`, and `eegtrigd skip` ends the search.

stream: {type: EEG}
box: {kind: none}  # a dry run; put your trigger box here
delay_ms: 0        # measure it for your rig
# You dial each intensity. With kind magventure or magstim, and a port, the daemon sets it.
stimulator: {kind: manual}
emg: {channels: [APB]}  # your muscle's channel; pulses are held while it is tense

montage: c3-hjorth  # C3 minus the mean of FC1, FC5, CP1 and CP5
band_hz: [9, 14]    # the paper suggests centring it on the participant's peak
# The paper's model has order 30 and takes a step every 2 ms, so it spans 60 ms. `order` is that
# span. The paper gives no lengths for the filter, its edge or the Hilbert transform.
estimator: {name: ar, window_ms: 500, order: 60}
calibration: {block: baseline}
tep: {channels: [C3]}

power_threshold: {measure: band_power, window_ms: 500}
refractory_s: 2.5
long_wait_s: 5  # trials after a longer wait are flagged, as novelty enlarges the response

blocks:
  - {name: baseline, rest_s: 120}  # eyes open; the paper gives no length
  - {name: search, hotspot: {start_pct_mso: 40}}
  - name: rmt
    threshold: {pulses: 30}  # it starts where the search ended
    target_phase_deg: any
  - name: main
    intensity_pct_rmt: 110
    # The paper sets this for each participant so that few waits are long, and gives no value.
    power_threshold: {percentile: 25}
    # A program must report the navigator's verdict: see examples/coil_gate.py. Without a
    # navigator, remove this line.
    external_gates: [coil]
    catch_share: 0.2  # not in the paper; the report subtracts these trials from the TEPs
    conditions:
      - {name: peak, target_phase_deg: 0, trials: 125}
      - {name: trough, target_phase_deg: 180, trials: 125}
      - {name: random, target_phase_deg: random, trials: 125}

# The paper gives no cap: put your study's here. The budget leaves room for the search and a
# second hunt.
safety: {min_interval_s: 2, max_pulses: 480, max_intensity_pct_mso: 80}
