# A forest whose trees have random thresholds, which is faster to grow.
defaults:
  - forest
  - _self_
kind: extra
n_estimators: 300
