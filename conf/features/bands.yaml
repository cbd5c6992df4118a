# The spectrum, and how each band rises, peaks and dies away, for every trace.
name: bands
sampling_rate: null
step_s: auto
low_hz: auto
high_hz: auto
measures: [spectrum, timing, sharpness, onset, peak, duration]
max_snr_db: null
