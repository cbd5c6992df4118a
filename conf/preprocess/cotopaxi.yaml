# Lara-Cueva et al. (2016): an FIR band-pass of order 128, a 60 s window and z-scores.
prefer: {sampling_rate: 100.0, low_hz: 1.0, high_hz: 15.0, window_s: 60.0}
filter: fir
order: 128
normalize: zscore
