name: svm
kernel: rbf
C: 10.0
gamma: scale
