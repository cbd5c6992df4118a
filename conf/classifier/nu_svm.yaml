# The paper tunes nu by cross-validation, on classes of equal size.
defaults:
  - svm
  - _self_
kernel: linear
nu: auto
class_weight: balanced
multiclass: ovo
C: 1.0
