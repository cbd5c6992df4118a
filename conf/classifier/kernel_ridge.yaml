# A least-squares SVM with a Gaussian kernel.
name: kernel_ridge
alpha: 1.0
gamma: 0.5
class_weight: balanced
max_centres: 4000
random_state: null
