# The tree of Lara-Cueva et al. (2016), who grow it on classes of equal size.
defaults:
  - tree
  - _self_
class_weight: balanced
standard_errors: 0.0  # with few events, one standard error reaches down to the tree of one leaf
