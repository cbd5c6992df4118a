name: forest
kind: random
n_estimators: 200
