defaults:
  - kfold
