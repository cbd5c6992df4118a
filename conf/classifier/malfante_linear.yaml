# The linear SVM of Malfante (2018), who gives no C for deep features. This is 3 over their number.
defaults:
  - linear_svm
  - _self_
C: 0.0015
multiclass: ovo
class_weight: balanced
