# Welch's power spectral density (Lara-Cueva et al. 2016).
name: psd
window: 512
per: trace
sampling_rate: null
stations: null
components: null
weighting: signal
span: record
overlap: 0.5
taper: boxcar
decibels: true
