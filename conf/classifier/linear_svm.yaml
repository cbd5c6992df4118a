name: svm
kernel: linear
C: 0.1
