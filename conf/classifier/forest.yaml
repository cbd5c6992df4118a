# A random forest.
name: forest
kind: random
n_estimators: 200
criterion: gini
max_features: sqrt
max_depth: null
min_samples_leaf: 1
class_weight: null
random_state: null
