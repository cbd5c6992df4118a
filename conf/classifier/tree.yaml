# A decision tree, pruned by cross-validation, whose rules can be read.
name: tree
ccp_alpha: null  # chosen by cross-validation; 0 keeps every leaf
criterion: gini
folds: 5
standard_errors: 1.0
max_depth: 12
min_samples_leaf: 1
class_weight: null
random_state: null
