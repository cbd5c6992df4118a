# @package _global_
# Malfante (2018, §6.3) as published: Kaiser spectrograms, ResNet-50's 2,048 outputs and a linear SVM.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /spectrogram: kaiser
  - override /backbone: resnet50
  - override /classifier: malfante_linear
backbone:
  layer: 4
pooling:
  frequency: 1
  time: 1
fusion: features
scale: global  # most outputs are nearly always zero, and standardising each would magnify their noise
calibration:
  bias: true
decision:
  priors: uniform
