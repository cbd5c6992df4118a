# @package _global_
# After Malfante (2018): a frozen backbone's features of spectrograms, and an SVM.
# It is smaller and faster than deep_linear, which keeps the thesis's own choices.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /classifier: map_svm
fusion: features
scale: global
calibration:
  bias: true
decision:
  priors: uniform
