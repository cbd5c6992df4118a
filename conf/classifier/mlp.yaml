# A multilayer perceptron.
name: mlp
hidden_layer_sizes: [100, 50]
alpha: 0.0001
learning_rate_init: 0.001
max_iter: 300
early_stopping: false
random_state: null
