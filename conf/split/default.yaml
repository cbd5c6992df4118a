# The same as kfold.
defaults:
  - kfold
