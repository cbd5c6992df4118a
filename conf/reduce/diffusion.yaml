# A diffusion map.
name: diffusion
n_components: 4
n_neighbors: auto
sigma: null
scale_factor: 2.0
steps: 1.0
