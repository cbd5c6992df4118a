"""Support tensor machines and multilinear PCA."""
