# @package _global_
# Lindenbaum et al. (2018): sonograms, a multi-view diffusion map over the components, nearest neighbours.
defaults:
  - override /preprocess: lindenbaum
  - override /features: sonogram
  - override /reduce: lindenbaum_map
  - override /classifier: knn
fusion: scores
scale: none
calibration:
  bias: true
decision:
  priors: uniform
