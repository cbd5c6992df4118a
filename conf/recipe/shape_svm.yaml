# @package _global_
# Malfante (2018): shape descriptors and an SVM.
defaults:
  - override /preprocess: malfante
  - override /features: shape
  - override /classifier: malfante_svm
max_per_class: 800
calibration:
  bias: true
decision:
  priors: uniform
