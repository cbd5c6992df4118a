# @package _global_
# Four members: ImageNet's ResNet-18 on two images, and band features twice.
# The top level is the first: a frozen backbone with a hinge-trained Tucker head.
# Leave one out with, for example, members.mel=null.
defaults:
  - override /preprocess: images
  - override /features: deep
  - override /classifier: map_stm
fusion: features
scale: global
spectrogram:
  db_range: 90
backbone:
  normalize: false

members:
  mel:  # the same backbone on a mel scale, which resolves the upper octaves
    preprocess: ${preprocess}
    features: {name: deep}
    spectrogram: {scale: mel}
    classifier: {name: kernel_ridge, alpha: 0.4, gamma: 0.3, class_weight: balanced}
    fusion: features
    scale: global
  traces:  # band features, each trace classed by itself
    preprocess: ${preprocess}
    features: {name: bands}
    classifier: {name: kernel_ridge, alpha: 0.7, gamma: 0.5, class_weight: balanced}
    fusion: scores
    weight: 2
  pooled:  # band features, averaged over the stations first
    preprocess: ${preprocess}
    features: {name: bands}
    classifier: {name: kernel_ridge, alpha: 0.4, gamma: 0.3, class_weight: balanced}
    fusion: features

calibration:
  folds: 5
  bias: true
  fuse: learned
decision:
  priors: uniform
