# Time, frequency and wavelet parameters (Lara-Cueva et al. 2016).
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
peak_band: mid  # spectrum.peak in 10–20 Hz; or all
