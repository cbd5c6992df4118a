"""SVMs, trees, ridge, PCA and feature selection."""
