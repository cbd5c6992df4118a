name: rfe
n_features: 15  # or auto
