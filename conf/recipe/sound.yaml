# @package _global_
# What `default` becomes for sound, where ImageNet's network does better than Tremora's own.
# The top level is the first member: a coarse map, which keeps where in time and pitch a call lies.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /backbone: resnet50
  - override /classifier: clip_ridge
  - override /spectrogram: mel
fusion: features
scale: global
spectrogram:
  db_range: 90

members:
  mel:  # a finer image, pooled over time: what is heard, whenever it is
    preprocess: ${preprocess}
    features: {name: deep}
    spectrogram: {height: 128, width: 128}
    pooling: {frequency: 8, time: 1, statistic: mean_max}
    classifier: {name: kernel_ridge, alpha: 0.1, gamma: 0.3, class_weight: balanced}
    fusion: features
    scale: global
  traces:  # band features
    preprocess: ${preprocess}
    features: {name: bands}
    classifier: {name: kernel_ridge, alpha: 0.1, gamma: 0.3, class_weight: balanced}
    fusion: scores
    weight: 0.5
  pooled:  # left out unless you give it a weight
    preprocess: ${preprocess}
    features: {name: bands}
    classifier: {name: kernel_ridge, alpha: 0.4, gamma: 0.3, class_weight: balanced}
    fusion: features
    weight: 0

calibration:
  folds: 5
  bias: true
  fuse: learned
decision:
  priors: uniform
