# The usual grey spectrogram: evenly spaced bands, in dB below the highest point.
scale: linear
low_hz: 0
channels: [peak]
