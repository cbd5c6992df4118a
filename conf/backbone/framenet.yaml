# The small sliding network of recipe=frames. It learns from nothing.
name: framenet
layer: null
weights: random
freeze: none
freeze_norm: false
normalize: false
learning_rate: 4.0e-3
