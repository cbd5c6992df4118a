# A Gaussian SVM for a backbone's feature maps.
defaults:
  - svm
  - _self_
kernel: rbf
C: 3.0
gamma: scale
class_weight: balanced
