# Principal components. They make each tensor a vector, on which any tensor machine is the linear SVM.
name: pca
n_components: 0.95  # a share of variance, or a whole number of components
whiten: false
random_state: null
