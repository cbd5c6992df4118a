# A Gaussian SVM for a backbone's feature maps.
name: svm
kernel: rbf
C: 3.0
gamma: scale
class_weight: balanced
