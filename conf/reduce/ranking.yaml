name: ranking
n_features: 13  # or auto
