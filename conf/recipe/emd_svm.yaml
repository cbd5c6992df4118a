# @package _global_
# Lara et al. (2020): attributes of intrinsic modes, PCA and an SVM.
defaults:
  - override /preprocess: lara
  - override /features: emd
  - override /reduce: lara_pca
  - override /classifier: lara_svm
calibration:
  bias: true
decision:
  priors: uniform
