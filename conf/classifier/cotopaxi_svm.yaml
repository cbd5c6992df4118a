# The Gaussian one of the paper's two nu-SVMs. Its linear one is nu_svm.
defaults:
  - nu_svm
  - _self_
kernel: rbf
