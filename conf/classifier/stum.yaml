# A support tensor machine with a Tucker weight.
name: stm
decomposition: tucker
rank: auto
C: auto
shape: null
solver: exact
class_weight: null
probability: false
n_init: 1
max_iter: 200
tol: 0.001
n_folds: 3
learning_rate: 0.03
batch_size: 256
random_state: null
