# The network that learned from simulated scenes, with association across stations.
detector: learned
