name: wavelet
domains: [time, spectrum, wavelet]
per: trace
