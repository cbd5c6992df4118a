# @package _global_
# Peixoto et al. (2021): a station × component × attribute tensor, MPCA, a support PARAFAC machine.
defaults:
  - override /preprocess: peixoto
  - override /features: tensor
  - override /reduce: mpca
  - override /classifier: spm
fusion: scores
scale: standard
