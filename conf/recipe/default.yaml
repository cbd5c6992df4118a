# @package _global_
defaults:
  - override /preprocess: images
  - override /classifier: linear_svm
fusion: features
scale: global
