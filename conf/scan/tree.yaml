# The decision tree of Lara-Cueva et al. (2016), which training stores with the model.
detector: tree
