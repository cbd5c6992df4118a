# A diffusion map of several views at once, such as a station's components.
name: multiview
method: multiview  # multiview | sum | product | kcca
n_components: 4
n_views: 1
n_neighbors: auto
sigma: null
scale_factor: 2.0
steps: 1.0
ridge: 0.01
