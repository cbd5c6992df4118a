name: svm
kernel: linear
nu: 0.5
multiclass: ovo
