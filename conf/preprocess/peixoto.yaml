# Peixoto et al. (2021). The paper does not give the smoothing's length; 5 samples of order 3 is the mildest.
# Nor does it give the filter's order, which is 4.
prefer: {sampling_rate: 100.0, low_hz: 0.8, high_hz: 45.0, window_s: 60.0}
detrend: mean
savgol_window: 5
savgol_order: 3
filter: butterworth
