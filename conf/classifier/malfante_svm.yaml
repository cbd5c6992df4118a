# The values for Ubinas. For fish the thesis has C=512 and gamma=0.0078.
name: svm
C: 10.0
gamma: 0.01
multiclass: ovo
