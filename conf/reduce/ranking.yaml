# The best features, by a forest's ranking.
name: ranking
n_features: 13  # or auto
n_estimators: 100
criterion: entropy
folds: 3
random_state: null
