# The images themselves; see the spectrogram section.
name: spectrogram
