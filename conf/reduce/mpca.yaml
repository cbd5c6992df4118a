# Multilinear PCA, which shrinks each mode of a tensor.
name: mpca
n_components: 0.9  # a share of each mode's variance, a size per mode, or null for the full projection
shape: null
n_sweeps: 0
