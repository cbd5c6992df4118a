# Principal components, as in Lara et al. (2020).
defaults:
  - pca
  - _self_
n_components: 0.997  # the share that the paper's 200 components hold
