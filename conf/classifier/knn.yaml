name: knn
n_neighbors: 5
