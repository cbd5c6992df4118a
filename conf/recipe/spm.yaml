# @package _global_
# Peixoto et al. (2021): a station × component × attribute tensor, MPCA, a support PARAFAC machine.
defaults:
  - override /preprocess: peixoto
  - override /features: tensor
  - override /reduce: mpca
  - override /classifier: peixoto_spm
fusion: scores
scale: standard
calibration:
  bias: true
decision:
  priors: uniform
