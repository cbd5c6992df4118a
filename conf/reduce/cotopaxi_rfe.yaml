# Feature elimination as in Lara-Cueva et al. (2016), who select on classes of equal size.
defaults:
  - rfe
  - _self_
class_weight: balanced
n_features: 30  # the paper keeps 15, for two classes at one station
