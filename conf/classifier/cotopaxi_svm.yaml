# The Gaussian one of the two nu-SVMs of Lara-Cueva et al. (2016). Its linear one is nu_svm.
defaults:
  - nu_svm
  - _self_
kernel: rbf
