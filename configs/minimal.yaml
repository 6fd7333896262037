# The least that `eegtrigd replay` needs: aim at the trough of the mu rhythm over C3.
# `eegtrigd run` also needs `stream` and `box`; session.yaml has them.

montage: {center: C3, surround: [FC1, FC5, CP1, CP5]}
band_hz: [8, 13]
target_phase_deg: 180
refractory_s: 2
