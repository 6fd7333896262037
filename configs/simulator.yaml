# A one-minute experiment with no hardware. Start `eegtrigd simulate` in one shell. It keeps LSL on
# this machine, and prints the `run` command, with the LSLAPICFG that finds it, for another shell.

stream: {name: eegtrigd-simulator}
# To have the simulator answer each pulse, give `kind: serial` and the `port` that it prints.
box: {kind: none}

montage: c3-hjorth
band_hz: [8, 13]
power_threshold: {amplitude_uv: 10}
refractory_s: [1, 1.5]

conditions:
  - {name: peak, target_phase_deg: 0, trials: 20}
  - {name: trough, target_phase_deg: 180, trials: 20}

# Catch trials are decided but not sent. From them, `monitor` shows the running phase error.
catch_share: 0.25
