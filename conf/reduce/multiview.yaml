name: multiview
method: multiview  # multiview | sum | product | kcca
n_components: 4
