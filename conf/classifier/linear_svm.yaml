# A linear support vector machine.
defaults:
  - svm
  - _self_
kernel: linear
C: 0.1
