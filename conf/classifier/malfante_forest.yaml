defaults:
  - forest
  - _self_
n_estimators: 200
criterion: entropy
