# Lindenbaum et al. (2018). The sonogram aligns and cuts each station's record by itself.
sampling_rate: auto
low_hz: null
high_hz: null
window_s: null
prefer: {sampling_rate: 40}
detrend: linear
taper: 0.0
filter: none
normalize: none
align: start
