# A tensor of station × component × attribute (Peixoto et al. 2021).
name: tensor
layout: auto  # fixed | level | pool: what the station mode holds
amplitude: log  # linear is the paper's
weighting: signal  # of pooled stations; or equal
domain_mode: false
sampling_rate: null
stations: null
n_stations: null
n_components: null
window_s: null
n_windows: 10
welch_samples: 512
