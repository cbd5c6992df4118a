# @package _global_
# A pretrained backbone and a factored head, trained together by hinge loss.
# For recordings faster than 500 Hz the backbone is ResNet-18.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /backbone: tremornet
  - override /classifier: network
calibration:
  bias: true
decision:
  priors: uniform
