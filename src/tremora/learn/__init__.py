"""scikit-learn estimators that save as plain arrays."""
