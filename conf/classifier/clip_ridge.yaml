# A least-squares SVM with a Gaussian kernel, for a backbone's map of a clip of sound.
defaults:
  - kernel_ridge
  - _self_
alpha: 0.2
gamma: 0.3
