name: mlp
hidden_layer_sizes: [100, 50]
