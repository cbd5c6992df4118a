# A Tucker weight tensor over a backbone's channel × frequency × time map, trained by hinge loss.
name: stm
decomposition: tucker
rank: [12, 6, 3]
C: 0.0005  # about 2 / the number of values in a map, which `scale: global` gives unit variance
tol: 0.01
class_weight: balanced
