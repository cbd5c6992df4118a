# The paper tunes nu by cross-validation, on classes of equal size.
name: svm
kernel: linear
nu: auto
class_weight: balanced
multiclass: ovo
