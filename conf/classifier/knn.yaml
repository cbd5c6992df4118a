# A vote among the nearest training examples.
name: knn
n_neighbors: 5
weights: uniform
smoothing: 0.5
