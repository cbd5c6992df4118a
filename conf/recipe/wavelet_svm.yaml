# @package _global_
# Lara-Cueva et al. (2016): 80 parameters, SVM-RFE and a nu-SVM.
defaults:
  - override /preprocess: cotopaxi
  - override /features: wavelet
  - override /reduce: cotopaxi_rfe
  - override /classifier: cotopaxi_svm
preprocess:
  components: one  # the paper has vertical traces alone
fusion: features
calibration:
  bias: true
decision:
  priors: uniform
