# A coarse spectrogram of each component, aligned on the first arrival (Lindenbaum et al. 2018).
name: sonogram
sampling_rate: null
before_s: auto
after_s: auto
window: auto
overlap: 0.8
align: pick  # or trigger, none
trigger_bands_hz: auto
sta_s: auto
lta_s: auto
normalize: band
exponent: 1.0
components: auto
