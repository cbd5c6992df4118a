defaults:
  - forest
  - _self_
kind: extra
n_estimators: 300
