# The linear nu-SVM of Lara-Cueva et al. (2016), who tune nu by cross-validation, on classes of equal size.
defaults:
  - svm
  - _self_
kernel: linear
nu: auto
class_weight: balanced
multiclass: ovo
C: 1.0
