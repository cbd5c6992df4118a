name: wavelet
domains: [time, spectrum, wavelet]
per: trace
sampling_rate: null
stations: null
components: null
weighting: signal
span: record
wavelet: sym10
levels: 6
