# @package _global_
# Lara-Cueva et al. (2016): Welch bins and a pruned tree.
defaults:
  - override /preprocess: cotopaxi
  - override /features: psd
  - override /classifier: cotopaxi_tree
scale: none  # so that the rules are in decibels
fusion: features
calibration:
  bias: true
decision:
  priors: uniform
