# The forest of Malfante (2018).
defaults:
  - forest
  - _self_
n_estimators: 200
criterion: entropy
