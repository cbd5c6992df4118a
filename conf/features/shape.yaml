# Shape descriptors of each trace, its spectrum and its cepstrum (Malfante 2018).
name: shape
descriptors: volcano  # 102 values; fish gives 84
domains: [time, spectrum, cepstrum]
per: trace
sampling_rate: null
stations: null
components: null
weighting: signal
span: auto
