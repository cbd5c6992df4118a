# Mel-frequency cepstral coefficients, averaged over time.
name: mfcc
n_coefficients: 26
per: trace
sampling_rate: null
stations: null
components: null
weighting: signal
span: record
n_mels: 26
window: 512
overlap: 0.5
