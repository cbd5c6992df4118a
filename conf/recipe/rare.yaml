# @package _global_
# What `default` becomes for sound with background.recordings: quick enough to score hours of it in training.
# The first member sees each band against its own background, so that a site's noise does not pass for a call.
defaults:
  - sound
  - _self_
spectrogram:
  channels: [noise]
classifier:
  alpha: 0.1

members:
  mel:  # left out unless you give it a weight
    spectrogram: {channels: [peak, noise, peak]}
    weight: 0
  traces:
    weight: 0.25

calibration:
  fuse: log  # a few calls and their mixes are too little to learn weights from
