# @package _global_
# Malfante (2018): shape descriptors and a random forest.
defaults:
  - override /preprocess: malfante
  - override /features: shape_stations
  - override /classifier: malfante_forest
max_per_class: 800
calibration:
  bias: true
decision:
  priors: uniform
