# The SVM of Malfante (2018), with the values for Ubinas. For fish the thesis has C=512 and gamma=0.0078.
defaults:
  - svm
  - _self_
C: 10.0
gamma: 0.01
multiclass: ovo
