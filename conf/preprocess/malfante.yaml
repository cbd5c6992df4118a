# Malfante (2018): a 1 Hz high-pass, or each event's own band, and unit energy.
prefer: {low_hz: 1.0}
high_hz: null
event_band: true
normalize: energy
window_s: null
