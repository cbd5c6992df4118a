name: forest
n_estimators: 200
criterion: entropy
