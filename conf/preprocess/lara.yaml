# Lara et al. (2020): 50 Hz, with amplitudes kept. The paper has no filter, but without a high-pass the ocean
# microseism would be one of the strongest modes on a broadband station.
prefer: {sampling_rate: 50.0}
high_hz: null
window_s: null
