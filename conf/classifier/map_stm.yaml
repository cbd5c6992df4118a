# A Tucker weight tensor over a backbone's channel × frequency × time map, trained by hinge loss.
defaults:
  - stum
  - _self_
decomposition: tucker
rank: [12, 6, 3]
C: 0.0004  # about 1.5 / the number of values in a map, which `scale: global` gives unit variance
tol: 0.01
class_weight: balanced
