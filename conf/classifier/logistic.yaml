# Logistic regression.
name: logistic
C: 1.0
class_weight: null
max_iter: 1000
