# Attributes of each trace's intrinsic modes (Lara et al. 2020).
name: emd
method: emd  # eemd, ceemd or none
n_modes: 3
domains: [time, spectrum, cepstrum]
per: station
sampling_rate: null
stations: null
components: null
weighting: signal
span: auto
duration: true
tolerance: 0.2
max_siftings: 100
trials: 20
noise: 0.2
seed: 0
