# @package _global_
# A pretrained backbone and a factored head, trained together by hinge loss.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /classifier: network
calibration:
  bias: true
decision:
  priors: uniform
