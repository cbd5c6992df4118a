# A support vector machine with a Gaussian kernel.
name: svm
kernel: rbf
C: 10.0
gamma: scale
nu: null
class_weight: null
multiclass: ovr
degree: 3
coef0: 0.0
tol: 0.001
