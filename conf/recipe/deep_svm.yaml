# @package _global_
# Malfante (2018): a frozen backbone's features of spectrograms, and an SVM.
# The thesis's variants: backbone=resnet50, backbone.layer=4, reduce=pca, classifier=forest.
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
