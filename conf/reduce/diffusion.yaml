name: diffusion
n_components: 4
