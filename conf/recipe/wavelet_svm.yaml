# @package _global_
# Lara-Cueva et al. (2016): 80 parameters, SVM-RFE and a nu-SVM. See docs/methods/cotopaxi.md.
defaults:
  - override /preprocess: cotopaxi
  - override /features: wavelet
  - override /reduce: rfe
  - override /classifier: nu_svm
fusion: features
