name: forest
kind: extra
n_estimators: 300
