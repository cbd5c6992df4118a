# A least-squares SVM with a Gaussian kernel, for a backbone's map of each trace.
defaults:
  - kernel_ridge
  - _self_
alpha: 0.7
