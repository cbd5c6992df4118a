defaults:
  - svm
  - _self_
C: 10.0
gamma: 0.002
multiclass: ovo
