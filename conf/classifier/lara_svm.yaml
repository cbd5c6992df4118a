# The SVM of Lara et al. (2020), who train on classes of nearly equal size.
defaults:
  - svm
  - _self_
C: 10.0
gamma: 0.002
multiclass: ovo
class_weight: balanced
