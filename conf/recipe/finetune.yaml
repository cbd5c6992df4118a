# @package _global_
# A pretrained backbone and a factored head, trained together by hinge loss.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /classifier: network
spectrogram:
  db_range: 90
calibration:
  bias: true
decision:
  priors: uniform
