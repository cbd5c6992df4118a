# The best features, by recursive elimination with an SVM.
name: rfe
n_features: 15  # or auto
step: 0.15
kernel: linear
C: 0.1
gamma: scale
nu: null
multiclass: ovo
folds: 3
class_weight: null
